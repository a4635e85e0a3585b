"""Nets on disk, through pandapower's own readers and writers."""

import codecs
import os
import shutil
import tempfile
from pathlib import Path

from ..errors import GridError, OptionError
from .grid import is_net
from .internals import Net

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_EXCEL_HINT = "Excel files need the extra 'excel': in a checkout, pip install '.[excel]'."


def is_excel(path: Path) -> bool:
    if path.suffix.lower() not in (".json", ".xlsx"):
        raise OptionError(f"{path} must end in .json or .xlsx.")
    return path.suffix.lower() == ".xlsx"


def load_net(path: Path) -> Net:
    import pandapower as pp

    if not path.is_file():
        raise GridError(f"There is no file {path}.")
    excel = is_excel(path)
    try:
        net = pp.from_excel(str(path)) if excel else pp.from_json_string(_text(path), convert=True)
    except ImportError as error:
        raise GridError(
            f"{path} cannot be read: {error}. {_EXCEL_HINT if excel else ''}"
        ) from error
    except Exception as error:  # pandapower's readers raise whatever the file leads them into
        raise GridError(f"{path} is not a net that pandapower can read: {error}") from error
    if not is_net(net):
        raise GridError(f"{path} holds no pandapower net. Save one with pandapower.to_json.")
    return net


def save_net(net: Net, path: Path) -> None:
    """Write the whole file or nothing."""
    import pandapower as pp

    path, write = path.resolve(), pp.to_excel if is_excel(path) else pp.to_json
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        draft = Path(folder, "draft.xlsx" if write is pp.to_excel else "draft.json")
        try:
            write(net, str(draft))
        except ImportError as error:
            raise GridError(f"{path} cannot be written: {error}. {_EXCEL_HINT}") from error
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)


def _text(path: Path) -> str:
    """In the encoding that the file marks, else UTF-8."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not UTF-8. Save the file as UTF-8.") from error
