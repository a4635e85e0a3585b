"""Names for the model's rows and columns, in the net's terms."""

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..model.metered_network import MeteredNetwork, Role, Scope
from ..model.sequences import PHASES
from .grid import SIDES, Grid
from .internals import Net
from .table import KINDS, SIDES_READ, as_text, names_in

ROLES = {
    Role.READING: "measurement",
    Role.PSEUDO: "pseudo",
    Role.ZERO: "zero_injection",
    Role.IMPEDANCE: "impedance",
    Role.COMMON: "common_error",
    Role.SLACK: "slack_angle",
}


def row_labels(grid: Grid, model: MeteredNetwork, rows: Ints) -> pd.DataFrame:
    """measurement_type, element_type, element and side of these rows. An inner node is bus −1."""
    scope, target = model.meters.scope[rows], model.meters.target[rows]
    target = target - target % grid.phases
    table, side = np.full(len(rows), "bus", object), np.full(len(rows), None, object)
    element = np.full(len(rows), -1)

    here = (scope == Scope.VOLTAGE) | (scope == Scope.BUSBAR)
    element[here] = model.buses[target[here]]
    here = np.isin(scope, (Scope.NODE, Scope.UNMETERED)) | (model.meters.role[rows] == Role.SLACK)
    element[here] = model.bus_of_node[target[here]]
    here = scope == Scope.ELEMENT
    table[here] = grid.elements.table[target[here]]
    element[here] = grid.elements.label[target[here]]
    at_dcline = table == "dcline"
    is_to = target[at_dcline] >= grid.elements.first.get("dcline", 0)
    side[at_dcline] = np.where(is_to, "to", "from")
    for name in SIDES.keys() & grid.conversion.branches.keys():
        index = grid.net[name].index.to_numpy()
        for number, word in enumerate(SIDES[name]):
            # The spare places at the end take the dead ends.
            owner = np.full(grid.network.ends.size + grid.network.width, -1)
            position = np.arange(len(index))
            owner[grid.branch_ends(name, position, np.array(number))] = position
            here = scope == Scope.BRANCH_END
            here[here] = owner[target[here]] >= 0
            table[here], element[here], side[here] = name, index[owner[target[here]]], word
    for k in np.flatnonzero(scope == Scope.COUPLER).tolist():
        table[k], element[k], _ = model.place_of(rows[k])
        side[k] = SIDES_READ["switch"][target[k] % 2]
    kind = np.array(KINDS, object)[model.function.kind[rows]]
    columns = {"measurement_type": kind, "element_type": table, "element": element, "side": side}
    if grid.phases > 1:
        columns["phase"] = np.array(PHASES, object)[model.function.terminal[rows] % 3]
    return pd.DataFrame(columns)


def as_measurements(
    grid: Grid, model: MeteredNetwork, rows: Ints, name: str, std: Floats
) -> pd.DataFrame:
    """Rows that are no readings, laid out like net.measurement. `std` is per unit, for all rows."""
    table, meters = row_labels(grid, model, rows), model.meters
    table.insert(0, "name", name)
    table.insert(4, "value", meters.given[rows] / meters.per_unit[rows])
    table.insert(5, "std_dev", std[rows] / meters.per_unit[rows])
    return table


def name_of(net: Net, table: str, element: int, detail: str = "") -> str:
    """Return an element as a message calls it: by its index, and its name if that says more.

    A bus also gets its substation. Any further `detail` comes last.
    """
    position = net[table].index.get_loc(element)
    (name,) = names_in(net[table], np.array([position]))
    said = [] if name in ("", str(element)) else [f"named {name}" if name.isdigit() else name]
    if table == "bus" and "substation" in net.bus:
        station = net.bus.substation.iloc[position]
        said += [] if pd.isna(station) or station == "" else [f"station {as_text(station)}"]
    said += [detail] if detail else []
    return f"{table} {element} ({', '.join(said)})" if said else f"{table} {element}"
