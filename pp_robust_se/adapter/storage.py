"""Nets to and from the forms in which pandapower saves them."""

from pathlib import Path

import pandas as pd

from .internals import Net


def net_from_json(text: str) -> Net:
    import pandapower as pp

    return pp.from_json_string(text, convert=True)


def net_as_json(net: Net, path: Path) -> None:
    import pandapower as pp

    pp.to_json(net, str(path))


def net_from_workbook(path: Path) -> Net:
    import pandapower as pp

    return pp.from_excel(str(path))


def net_from_tables(tables: dict[str, pd.DataFrame]) -> Net:
    import pandapower as pp
    from pandapower.io_utils import from_dict_of_dfs

    net = from_dict_of_dfs(tables)
    pp.convert_format(net)
    return net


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
