"""Nets on disk, as JSON or Excel."""

from pathlib import Path

from ..adapter.grid import is_net
from ..adapter.internals import Net
from ..adapter.storage import column_types, net_from_json, net_from_tables
from ..errors import EstimationError, GridError, OptionError
from .net_sheets import tables_of
from .sheets import checked_path, open_sheets


def load_net(path: Path) -> Net:
    suffix = checked_path(path).suffix.lower()
    if suffix not in (".json", ".xlsx"):
        raise OptionError(f"{path} must end in .json or .xlsx, as a net that pandapower saved.")
    try:
        net = _from_excel(path) if suffix == ".xlsx" else net_from_json(path.read_bytes())
    except EstimationError:
        raise
    except Exception as error:  # pandapower's readers raise whatever the file leads them into
        raise GridError(f"{path} is not a net that pandapower can read: {error}") from error
    if not is_net(net):
        raise GridError(f"{path} holds no pandapower net. Save one with pandapower.to_json.")
    return net


def _from_excel(path: Path) -> Net:
    sheets = open_sheets(path)
    if sheets[0].name is None:
        raise GridError(f"{path} is not an Excel workbook.")
    return net_from_tables(tables_of(sheets, column_types()))
