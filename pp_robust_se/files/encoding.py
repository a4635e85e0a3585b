"""The encoding of a text file: what it marks, else UTF-8, else a Windows code page."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ..errors import MeasurementError, OptionError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cp1252"
_LATIN = (_WESTERN, "cp1250", "cp1254", "cp1257")
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950")
_BLOCK = 2**20  # bytes
_SAMPLE = 2**16  # bytes, that show the detector enough


def encoding_of(path: Path, given: str | None = None) -> str:
    with path.open("rb") as file:
        start = file.read(_SAMPLE)
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if given is not None:
        try:
            "".encode(given)
        except (LookupError, TypeError):
            raise OptionError(f"There is no encoding {given!r}. Use one like 'cp1252'.") from None
        return given
    if b"\0" in start:  # UTF-16 has one beside every digit, and always on the same side
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) < len(start) / 8:
            raise MeasurementError(f"{path} is neither text nor an Excel file. Export it as CSV.")
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        for _ in codecs.iterdecode(_blocks(path), "utf-8"):
            pass
    except UnicodeDecodeError:
        return _code_page(path)
    return "utf-8"


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(_BLOCK), b"")


def _code_page(path: Path) -> str:
    """The detector sees only the words that are not ASCII, as the numbers would drown them."""
    import chardet

    blocks = (block for block in _blocks(path) if not block.isascii())
    pieces = re.split(rb"[\x00-\x3f]+", b" ".join(islice(blocks, 4)))
    words = b" ".join(dict.fromkeys(word for word in pieces if not word.isascii()))[:_SAMPLE]
    words = words.rpartition(b" ")[0] if len(words) == _SAMPLE else words
    as_utf8 = words.decode(errors="replace")
    if (broken := as_utf8.count("\ufffd")) < sum(not c.isascii() for c in as_utf8) / 3:
        word = next((own for own in as_utf8.split() if broken and "\ufffd" in own), "")
        raise MeasurementError(
            f"{path} is UTF-8 but for a few bytes{f', as in {word!r}' * bool(word)}. Mend them, or "
            "pass its encoding."
        )
    # An accent stands among plain letters. Other scripts make whole words.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", words)]
    pages = _LATIN if sum(runs) < 1.7 * len(runs) else _OTHER_SCRIPTS + _LATIN
    found = chardet.detect(words, include_encodings=pages)["encoding"] or _WESTERN
    text = words.decode(found, "replace")
    if text == words.decode(_WESTERN, "replace"):
        return _WESTERN
    warn(
        f"{path} does not say how it is encoded, and was read as {found}: {text[:40]!r}. If that "
        "looks wrong, pass its encoding, such as encoding='cp1252'."
    )
    return found
