"""The marks that say whether a reading is good."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import MeasurementError, OptionError, listing, warn
from .numbers import BAD
from .table import Table, key_of, texts_of

Good = frozenset[str] | None  # the marks that the caller has given as good, as `_key` spells them

_HEADER = re.compile(
    r"qualit|status|güte|flag|validity|^(qc|qual|stat|state|err|(error|fault)code)$"
)
_TRUE_IS_GOOD = re.compile(r"(is)?(good|valid|ok)(flag)?")
_TRUE_IS_BAD = re.compile(
    r"(is|has)?(questionable|substituted?|estimated|invalid|bad|error|fault)(flag)?"
)
_TRUTH = dict.fromkeys(("true", "wahr", "yes", "1"), True) | dict.fromkeys(
    ("false", "falsch", "no", "0"), False
)
_GOOD = re.compile(r"good([\W_].*)?|ok|okay|valid|gut|gültig|gemessen|measured|actual|normal", re.I)
_BAD = re.compile(
    r"(bad|uncertain|#).*|invalid|questionable|substituted|estimated|error|ungültig|ersatzwert"
    r"|(i/o )?time ?out|(\[-\d+\] )?no (good )?(data|link)|(comm |calc )?fail(ed|ure)?|n/?a",
    re.I,
)


def good_marks(given: Any) -> Good:
    """Check the option `good`."""
    if given is None:
        return None
    marks = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(mark, str | int | np.integer | np.bool_) for mark in marks):
        raise OptionError(f"good must be a list of words or whole numbers, not {given!r}.")
    return frozenset(_key(str(mark)) for mark in marks)


def _key(mark: str) -> str:
    """Return a mark in lower case, and a code such as 0xC0 or 192.0 as its decimal digits."""
    mark = mark.strip().casefold()
    if re.fullmatch(r"0x[\da-f]{1,16}", mark):
        return str(int(mark, 16))
    return str(int(found[1])) if (found := re.fullmatch(r"(-?\d{1,20})([.,]0+)?", mark)) else mark


def is_bad_word(text: str) -> bool:
    """Return whether the text is known to stand in place of a value, as "Bad" and "---" do."""
    return bool(_BAD.fullmatch(text) or re.search(r"(?i)fail|time ?out|invalid|^\W*$", text))


def is_quality(header: str, texts: set[str], good: Good) -> bool:
    """Return whether a column holds marks, by its header or by its cells."""
    key = key_of(header)
    if _HEADER.search(key) or _TRUE_IS_GOOD.fullmatch(key) or _TRUE_IS_BAD.fullmatch(key):
        return not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", text) for text in texts)  # a meter
    if key == "q" and "192" in texts:  # the letter may as well stand for reactive power
        return all(text.isdecimal() and int(text) % 4 == 0 and int(text) < 220 for text in texts)
    words = [text for text in texts if text[:1].isalpha()]
    return any(_GOOD.fullmatch(word) or _key(word) in (good or ()) for word in words) and not any(
        re.match(r"[-+]?\d", text) for text in texts
    )


def mark_bad(
    table: Table, marks: pd.Series, values: Floats, missing: Counter[str], good: Good
) -> Floats:
    """Return lines × columns of values with `BAD` wherever this column's mark is not a good one.
    An empty cell is no mark. Without `good`, a mark that is not known is refused."""
    texts, header = texts_of(marks), table.names[marks.name]
    words, codes = list(texts.cat.categories), texts.cat.codes.to_numpy()
    keys = [_key(word) for word in words]
    verdicts = _verdicts(header, keys)
    counts = np.bincount(codes, np.isfinite(values).sum(axis=1), len(words)).astype(int)
    if good is not None and good.intersection(filter(None, keys)):
        verdicts = [key in good or not key for key in keys]
    is_unknown = np.array([verdict is None for verdict in verdicts]) & (counts > 0)
    if good is None and is_unknown.any():
        line = marks.index[is_unknown[codes]].min()
        raise _unknown(table, line, header, words, verdicts, counts)
    is_bad = ~np.array(verdicts, bool)
    missing.update({words[k]: int(counts[k]) for k in np.flatnonzero(is_bad & (counts > 0))})
    return np.where(is_bad[codes, None] & np.isfinite(values), BAD, values)


def _verdicts(header: str, keys: list[str]) -> list[bool | None]:
    """Return for each mark of a column whether it is good, or None if that is not known."""
    codes = {key: int(key) for key in keys if re.fullmatch(r"-?\d+", key)}
    known, name = {"": True} | _opc_verdicts(header, codes), key_of(header)
    if _TRUE_IS_GOOD.fullmatch(name):
        known |= _TRUTH
    elif _TRUE_IS_BAD.fullmatch(name):
        known |= {word: not truth for word, truth in _TRUTH.items()}
    known |= {key: True for key in keys if _GOOD.fullmatch(key)}
    known |= {key: False for key in keys if _BAD.fullmatch(key)}
    return [known.get(key) for key in keys]


def _opc_verdicts(header: str, codes: dict[str, int]) -> dict[str, bool]:
    """Return whether each code is good, if all codes of a column belong to one of OPC's systems.
    A 0 is bad in OPC DA and good in OPC UA, so another code must show which system it is."""
    classic = {
        key: code >= 192 for key, code in codes.items() if 0 <= code < 96 or 192 <= code < 220
    }
    if len(classic) == len(codes) and any(classic.values()):
        return classic
    # In OPC UA the two highest of 32 bits are 0 for good, 1 for uncertain and 2 for bad.
    severity = {key: code % 2**32 >> 30 for key, code in codes.items() if code % 2**16 == 0}
    is_named = "statuscode" in key_of(header) and any(codes.values())
    is_unified = len(severity) == len(codes) and 3 not in severity.values()
    if is_unified and (is_named or any(severity.values())):
        return {key: level == 0 for key, level in severity.items()}
    return {}


def _unknown(
    table: Table,
    line: int,
    header: str,
    words: list[str],
    verdicts: list[bool | None],
    counts: Ints,
) -> MeasurementError:
    order = np.argsort(-counts, kind="stable")
    found = listing((f"{words[k]!r} ({counts[k]})" for k in order if words[k]), 12)
    known = [words[k] for k in order if verdicts[k] and words[k]]
    example = known[:5] or [next(words[k] for k in order if verdicts[k] is not False)]
    return table.error(
        line,
        f"{header!r} has marks of quality that are not known as good or bad. Its marks are "
        f"{found}. Look up which are good, and pass all of those, as in good={example}",
    )


def report_missing(table: Table, missing: Counter[str], is_any_left: bool) -> None:
    """Warn of the readings that are not good, or refuse the table if no other is left."""
    if not missing:
        return
    kinds = listing((f"{word[:40]!r} ({n})" for word, n in missing.most_common()), 8)
    if not is_any_left:
        raise MeasurementError(
            f"No reading of {table.sheet} has a status that is good. It has {kinds}. If any of "
            "these marks a good reading, pass it as in good=['VAL']."
        )
    warn(
        f"{missing.total()} readings of {table.sheet} have a status that is not good, and "
        f"count as missing: {kinds}."
    )
