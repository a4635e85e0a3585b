"""The marks that say whether a reading is good."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import listing, warn
from .numbers import BAD
from .table import Table, key_of, texts_of

_HEADER = re.compile(r"qualit|status|güte|flag|validity|^(qc|qual|state|(is)?(good|valid))$")
_NEGATED = re.compile(r"(is)?(questionable|substituted|invalid|bad)")  # True there means bad
_GOOD = re.compile(
    r"(good|ok|okay|valid|gut|gültig|gemessen|measured|actual|normal)(?![a-z])", re.I
)
_BAD = re.compile(
    r"bad|uncertain|invalid|ungültig|time ?out|no (data|link)|fail|^#|^n/?a$|^\W*$", re.I
)


def is_bad_word(text: str) -> bool:
    return bool(_BAD.search(text))


def is_quality(header: str, texts: set[str]) -> bool:
    """Return whether a column holds marks, by its header or by its cells."""
    key, has_good = key_of(header), any(_GOOD.match(text) or text == "192" for text in texts)
    are_codes = all(text.isdecimal() and int(text) % 4 == 0 and int(text) < 220 for text in texts)
    if _HEADER.search(key) or _NEGATED.fullmatch(key):
        return not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", text) for text in texts)  # a meter
    are_words = all(_GOOD.match(text) or is_bad_word(text) for text in texts)
    return has_good and (are_words or (are_codes and key == "q"))


def mark_bad(table: Table, marks: pd.Series, values: Floats, missing: Counter[str]) -> Floats:
    """Return lines × columns of values with `BAD` wherever this column's mark is not a good one.

    Codes are those of OPC. The good ones are 192 to 255 in OPC DA, and below 2³⁰ in OPC UA.
    """
    texts, header = texts_of(marks), table.names[marks.name]
    words = list(texts.cat.categories)
    codes = np.array([_code(word) for word in words], float)
    is_ua, is_negated = (codes >= 2**30).any(), bool(_NEGATED.fullmatch(key_of(header)))
    is_good = codes < 2**30 if is_ua else codes // 64 == 3
    truth = ("false", "falsch", "no") if is_negated else ("true", "wahr", "yes")
    is_good |= [not word or word.casefold() in truth or bool(_GOOD.match(word)) for word in words]
    if not is_good.any() and (codes <= 1).all():
        raise table.error(
            marks.index[0],
            f"{header!r} has the code {listing(words)}, which is good in some systems and bad in "
            "others. Write Good or Bad, or leave the column out with columns={'quality': None}",
        )
    is_bad = ~is_good[texts.cat.codes, None] & np.isfinite(values)
    counts = np.bincount(texts.cat.codes, is_bad.sum(axis=1), len(words))
    missing.update({word: int(count) for word, count in zip(words, counts, strict=True) if count})
    return np.where(is_bad, BAD, values)


def _code(word: str) -> float:
    found = re.fullmatch(r"0x[\da-f]+|-?\d+", word.casefold().removesuffix(".0"))
    return int(found[0], 16 if "x" in found[0] else 10) % 2**32 if found else np.nan


def warn_of_missing(table: Table, missing: Counter[str]) -> None:
    if missing:
        kinds = listing((f"{word[:40]!r} ({n})" for word, n in missing.most_common()), 8)
        warn(
            f"{missing.total()} readings of {table.sheet} have a status that is not good, and "
            f"count as missing: {kinds}."
        )
