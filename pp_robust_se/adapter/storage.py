"""Nets to and from the forms in which pandapower saves them.

pandapower imports whatever module a saved object names. An estimate needs no such objects, so
they are kept as plain data, under a key that pandapower does not know, and saved as they came.
"""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from .internals import Net

_MODULE, _INERT = "_module", "_module (not imported)"
# The modules of tables, numbers and curves, with the classes that may be made; None for any.
_DATA: dict[str, tuple[str, ...] | None] = {
    "builtins": ("tuple", "set", "frozenset", "complex"),
    "numpy": (
        "array",
        "bool",
        "bool_",
        *(f"{t}{n}" for t in ("int", "uint", "float") for n in (8, 16, 32, 64)),
    ),
    "pandas": ("DataFrame", "Series"),
    "pandas.core.frame": ("DataFrame",),
    "pandas.core.series": ("Series",),
    "pandas.core.indexes.base": ("Index",),
    "pandapower.auxiliary": ("pandapowerNet",),
    "pandapower.network": ("pandapowerNet",),
    "pandapower.control.util.characteristic": None,
}
_JSON_COLUMNS = ("object", "recycle", "geo", "q_max_characteristic", "q_min_characteristic")


class _Controller(dict[str, Any]):
    """A controller as data. Unlike a dict it has attributes, which `convert_format` looks at."""


def _disarmed(text: str | bytes) -> str:
    """Return the JSON text with every object but plain data made inert, also in nested texts."""

    def disarm(saved: dict[str, Any]) -> dict[str, Any]:
        if _MODULE not in saved:
            return saved
        classes = _DATA.get(str(saved[_MODULE]), ())
        if classes is not None and saved.get("_class") not in classes:
            return {_INERT if key == _MODULE else key: entry for key, entry in saved.items()}
        if isinstance(inner := saved.get("_object"), str) and saved[_MODULE].startswith("panda"):
            saved["_object"] = _disarmed(inner)
        return saved

    return json.dumps(json.loads(text, object_hook=disarm))


def _converted(net: Net) -> Net:
    import pandapower as pp

    if isinstance(controllers := net.get("controller"), pd.DataFrame):
        net["controller"] = controllers.map(
            lambda cell: _Controller(cell) if isinstance(cell, dict) else cell
        ).astype(controllers.dtypes)
    pp.convert_format(net)
    return net


def net_from_json(text: bytes) -> Net:
    import pandapower as pp

    return _converted(pp.from_json_string(_disarmed(text), convert=False))


def net_as_json(net: Net, path: Path) -> None:
    import pandapower as pp

    path.write_text(pp.to_json(net).replace(_INERT, _MODULE), "utf-8")


def net_from_tables(tables: dict[str, pd.DataFrame]) -> Net:
    from pandapower.io_utils import from_dict_of_dfs

    return _converted(from_dict_of_dfs(_with_json_cells(tables, _disarmed)))


def _with_json_cells(tables: dict[str, pd.DataFrame], change: Any) -> dict[str, pd.DataFrame]:
    def changed(cell: Any) -> Any:
        return change(cell) if isinstance(cell, str) and "{" in cell else cell

    return {
        name: table.assign(**{c: table[c].map(changed) for c in _JSON_COLUMNS if c in table})
        for name, table in tables.items()
    }


def net_as_tables(net: Net) -> dict[str, pd.DataFrame]:
    """One for each sheet of a workbook."""
    from pandapower.io_utils import to_dict_of_dfs

    tables = to_dict_of_dfs(net, include_results=True, include_empty_tables=False)
    return _with_json_cells(tables, lambda text: text.replace(_INERT, _MODULE))


def column_types() -> dict[str, dict[str, str]]:
    """Of every sheet that an empty net would have."""
    import pandapower as pp
    from pandapower.io_utils import to_dict_of_dfs

    tables = to_dict_of_dfs(pp.create_empty_network(), include_results=True)
    types = {name: table.dtypes.astype(str).to_dict() for name, table in tables.items()}
    for name in [name for name in types if name.endswith("_std_types")]:
        types[name] = dict.fromkeys(types[name], "object")
    return types | {"parameters": types["parameters"] | {"sn_mva": "float64", "f_hz": "float64"}}
