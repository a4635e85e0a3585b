"""Cells as numbers: the decimal mark, thousands, and words in place of a value."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Texts
from ..errors import listing, warn
from ..options import require_choice
from .table import Table

_OTHER = {".": ",", ",": "."}
_SWAP = str.maketrans(".,", ",.")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand, or a little over one
_SPACED = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NEGATIVE = re.compile(r"^(?:\((\d[\d.,]*)\)|(\d[\d.,]*)-)$")  # as accountants write it
_DECIMAL = {m: re.compile(rf"[+-]?(\d+[{m}]?\d*|[{m}]\d+)(e[+-]?\d+)?", re.I) for m in _OTHER}
_GROUPED = {
    m: re.compile(rf"[+-]?[1-9]\d?\d?([{o}]\d{{3}})+([{m}]\d*)?") for m, o in _OTHER.items()
}
# It has no digit, or has a word and does not begin as a number does: "Bad", "---", "#DIV/0!".
_STATUS = re.compile(r"\D*|(?![-+(<>~.,\s]*\d).*[^\W\d_]{2}.*", re.S)


class Numbers:
    """Reads the numbers in some columns of a table, and counts the status words."""

    def __init__(self, table: Table, columns: Sequence[int], decimal: str | None) -> None:
        if decimal is not None:
            require_choice("decimal", decimal, tuple(_OTHER))
        self._table, self._is_given = table, decimal is not None
        self._mark = decimal or _find_mark(table, columns)
        self._has_thousands = self._is_given
        self._words: Counter[str] = Counter()
        self._first_word: int | None = None

    def read(self, lines: Ints, cells: Texts) -> Floats:
        """For rows × columns. NaN stands for a blank and for a status word."""
        flat = cells.ravel()
        plain = flat
        if self._mark == ",":
            plain = np.array([c.translate(_SWAP) if type(c) is str else c for c in flat], object)
        is_plain = np.isfinite(pd.to_numeric(plain, errors="coerce").astype(float))
        values = np.full(len(flat), np.nan)
        values[is_plain] = plain[is_plain].astype(float)  # pandas' own would lose the last digit
        others = np.flatnonzero(~is_plain & (flat != ""))
        codes, texts = pd.factorize(flat[others])
        first = lines[others[np.unique(codes, return_index=True)[1]] // cells.shape[1]]
        self._has_thousands |= any(self._shows_thousands(_tidy(text)) for text in texts)
        found = np.array([self._number(*own) for own in zip(texts, first, strict=True)], float)
        values[others] = found[codes]
        for k, count in enumerate(np.bincount(codes) * np.isnan(found)):
            if count and str(texts[k]).casefold() != "nan":
                self.count_missing(str(texts[k]), count, first[k])
        return values.reshape(cells.shape)

    def count_missing(self, word: str, count: int, line: int) -> None:
        self._words[word] += int(count)
        self._first_word = min(line, self._first_word or line)

    def warn_of_words(self) -> None:
        if self._first_word is not None:
            words = listing((f"{w[:40]!r} ({n})" for w, n in self._words.most_common()), 5)
            warn(
                f"{self._words.total()} readings have a status in place of a value, and count as "
                f"missing: {words}. The first is in {self._table.sheet.at(self._first_word)}."
            )

    def _shows_thousands(self, text: str) -> bool:
        return bool(_GROUPED[self._mark].fullmatch(text) and not _EITHER.fullmatch(text))

    def _number(self, cell: Any, line: int) -> float:
        text, mark, other = _tidy(cell), self._mark, _OTHER[self._mark]
        if _DECIMAL[mark].fullmatch(text):
            return float(text.replace(",", "."))
        if _EITHER.fullmatch(text) and not self._has_thousands:
            raise _ambiguous(self._table, line, text)
        if _GROUPED[mark].fullmatch(text):
            return float(text.replace(other, "").replace(",", "."))
        if _DECIMAL[other].fullmatch(text):  # typed in by hand, and clear by itself
            if self._is_given:
                raise self._table.error(line, f"{cell!r} does not fit decimal={mark!r}")
            return float(text.replace(",", "."))
        if _STATUS.fullmatch(text):
            return np.nan
        raise self._table.error(
            line, f"{cell[:40]!r} is not a number. Write the number alone, or leave the cell empty"
        )


def _tidy(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).replace("\N{MINUS SIGN}", "-")
    return _NEGATIVE.sub(r"-\1\2", _SPACED.sub("", text.removeprefix("'")))


def _find_mark(table: Table, columns: Sequence[int]) -> str:
    """By the first number that can be read in only one way."""
    doubt = None
    for lines, cells in table.chunks():
        for line, row in zip(lines, cells[:, columns], strict=True):
            for text in (_tidy(c) for c in row if type(c) is str and ("," in c or "." in c)):
                fits = [
                    m for m in _OTHER if _DECIMAL[m].fullmatch(text) or _GROUPED[m].fullmatch(text)
                ]
                if len(fits) == 1:
                    return fits[0]
                # Semicolons are a sign of a country that writes thousands with a point.
                if fits and ("," in text or table.sheet.separator == ";"):
                    doubt = doubt or (line, text)
    if doubt:
        raise _ambiguous(table, *doubt)
    return "."


def _ambiguous(table: Table, line: int, text: str) -> Exception:
    mark = text[-4]
    return table.error(
        line,
        f"{text!r} may be {text.replace(',', '.')} or {text.replace(mark, '')}. Pass "
        f"decimal={mark!r} for the first, or decimal={_OTHER[mark]!r} for the second",
    )
