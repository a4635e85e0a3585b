"""Nets to and from the forms in which pandapower saves them.

pandapower imports whatever module a saved object names, so its decoder never gets a file's text.
Every saved object goes through `_decoded`, after the parser that found it. An estimate needs only
tables, numbers and curves. Any other object stays a plain dict, and is saved again from that.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from .internals import Net

_NETS = [("pandapower.auxiliary", "pandapowerNet"), ("pandapower.network", "pandapowerNet")]
_TABLES = [
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pandas.core.frame", "DataFrame"),
    ("pandas.core.series", "Series"),
]
_VALUES = [
    *(("builtins", name) for name in ("tuple", "set", "frozenset", "complex")),
    *(("numpy", name) for name in ("array", "bool", "bool_")),
    *(("numpy", f"{kind}{bits}") for kind in ("int", "uint", "float") for bits in (8, 16, 32, 64)),
    ("pandas.core.indexes.base", "Index"),
]
_CURVES = [
    ("pandapower.control.util.characteristic", f"{kind}Characteristic")
    for kind in ("", "Spline", "LogSpline")
]
# pandas takes a table's further keys as options, some of which load an engine or a codec.
_TABLE_KEYS = {
    *("_module", "_class", "_object", "orient", "dtype", "typ", "is_multiindex", "is_multicolumn"),
    *("index_name", "index_names", "column_name", "column_names"),
}
_JSON_COLUMNS = ("object", "recycle", "geo", "q_max_characteristic", "q_min_characteristic")
# The sheets that become no table of the net. pandapower decodes no object in them.
_SETTINGS = ("parameters", "user_pf_options", "dtypes")
_COLLECTIONS = ("_std_types", "_profiles")


def _parsed(text: str | bytes) -> Any:
    return json.loads(text, object_hook=_decoded)


def _decoded(saved: Any, **_: Any) -> Any:
    """Return the net, table, value or curve that was saved in this form, or else the form."""
    if not isinstance(saved, dict) or "_object" not in saved:
        return saved
    kind, content = (str(saved.get("_module")), str(saved.get("_class"))), saved["_object"]
    if kind in _NETS:
        return _net(content)
    if kind in _CURVES:
        return _curve(kind[1], _attributes(saved, _parsed))
    if kind in _TABLES:
        if unknown := saved.keys() - _TABLE_KEYS:
            raise ValueError(f"a table has the unknown key {min(unknown)!r}. Delete that key.")
        if not (isinstance(content, str) and content.lstrip().startswith(("{", "["))):
            raise ValueError("a table has no rows of its own. Save the net with to_json again.")
    return _built(saved) if kind in _TABLES or kind in _VALUES else saved


def _built(saved: dict[str, Any]) -> Any:
    """Have pandapower build a table or a value. It hands each cell back to `_decoded`."""
    from pandapower.io_utils import FromSerializableRegistry, pp_hook

    def registry(content: Any, keys: dict[str, Any], *_: Any, **__: Any) -> Any:
        return FromSerializableRegistry(content, keys, _decoded)

    return pp_hook(saved, registry_class=registry)


def _net(content: Any) -> Net:
    import pandapower as pp

    if isinstance(content, str):
        return _whole_net(content)
    net = pp.create_empty_network()
    net.update(content)
    return net


def _whole_net(text: str | bytes) -> Net:
    """Return the net in a JSON text. Early releases saved its entries without a class."""
    import pandapower as pp

    saved = _parsed(text)
    return pp.from_json_dict(saved) if type(saved) is dict and "bus" in saved else saved


def _curve(name: str, attributes: dict[str, Any]) -> Any:
    from pandapower.control.util import characteristic

    curve = getattr(characteristic, name)({}, [1.0, 2.0], [1.0, 2.0])  # sets what is never saved
    vars(curve).update(attributes)
    return curve


def _converted(net: Net) -> Net:
    """Bring the net to pandapower's present format, and its controllers with it."""
    import pandapower as pp

    saved: dict[int, dict[str, Any]] = {}

    def as_object(cell: Any) -> Any:
        if isinstance(cell, dict) and "_class" in cell:
            saved[id(stand_in := _stand_in(cell))] = cell
            return stand_in
        return cell

    def as_data(cell: Any) -> Any:
        return _updated(saved[id(cell)], cell) if id(cell) in saved else cell

    def change_cells(change: Callable[[Any], Any]) -> None:
        if isinstance(table := net.get("controller"), pd.DataFrame):
            net["controller"] = table.map(change).astype(table.dtypes)

    change_cells(as_object)
    pp.convert_format(net)
    change_cells(as_data)
    return net


def _own_class(saved: dict[str, Any]) -> Any:
    """Return the class of a saved controller if it is one of pandapower's, and else None."""
    from pandapower import control

    found = vars(control).get(str(saved["_class"]))
    is_own = isinstance(found, type) and issubclass(found, control.basic_controller.BasicCtrl)
    return found if is_own and str(saved.get("_module")).startswith("pandapower.") else None


def _stand_in(saved: dict[str, Any]) -> Any:
    """Return an object with the controller's attributes, for `convert_format` to work on.

    The bases of a user's class are not known without its module. It may well be a tap controller,
    whose attributes pandapower has renamed, so it is converted as one.
    """
    from pandapower.control import TrafoController

    return (_own_class(saved) or TrafoController).from_dict(_attributes(saved, _parsed))


def _updated(saved: dict[str, Any], stand_in: Any) -> dict[str, Any]:
    """Return the saved controller with the attributes that the conversion gave its stand-in.

    A user's class keeps its old attributes too, as its own code may use them.
    """
    from pandapower.io_utils import PPJSONEncoder

    old, new = _attributes(saved, json.loads), vars(stand_in)
    if not old or old.keys() == new.keys():
        return saved
    kept = {name: old[name] for name in old if name in new or not _own_class(saved)}
    return saved | {"_object": json.dumps(new | kept, cls=PPJSONEncoder)}


def _attributes(saved: dict[str, Any], parse: Callable[[str], Any]) -> dict[str, Any]:
    content = saved.get("_object", {})
    return dict(parse(content) if isinstance(content, str) else content)


def net_from_json(text: bytes) -> Net:
    return _converted(_whole_net(text))


def net_as_json(net: Net, path: Path) -> None:
    import pandapower as pp

    path.write_text(pp.to_json(net), "utf-8")


def net_from_tables(tables: dict[str, pd.DataFrame]) -> Net:
    """pandapower gets the sheets without their columns of JSON, which are decoded here."""
    from pandapower.io_utils import from_dict_of_dfs

    withheld = {
        name: [column for column in table if column in _JSON_COLUMNS]
        for name, table in tables.items()
        if name not in _SETTINGS and not name.endswith(_COLLECTIONS)
    }
    net = from_dict_of_dfs(
        {name: table.drop(columns=withheld.get(name, [])) for name, table in tables.items()}
    )
    for name, columns in withheld.items():
        for column in columns:
            cells = pd.Series(map(_from_cell, tables[name][column]), net[name].index, object)
            net[name].insert(tables[name].columns.get_loc(column), column, cells)
    return _converted(net)


def _from_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        return _parsed(cell)
    return None if pd.isna(cell) else cell


def net_as_tables(net: Net) -> dict[str, pd.DataFrame]:
    """One for each sheet of a workbook."""
    from pandapower.io_utils import to_dict_of_dfs

    return to_dict_of_dfs(net, include_results=True, include_empty_tables=False)


def column_types() -> dict[str, dict[str, str]]:
    """Of every sheet that an empty net would have."""
    import pandapower as pp
    from pandapower.io_utils import to_dict_of_dfs

    tables = to_dict_of_dfs(pp.create_empty_network(), include_results=True)
    types = {name: table.dtypes.astype(str).to_dict() for name, table in tables.items()}
    for name in [name for name in types if name.endswith("_std_types")]:
        types[name] = dict.fromkeys(types[name], "object")
    return types | {"parameters": types["parameters"] | {"sn_mva": "float64", "f_hz": "float64"}}
