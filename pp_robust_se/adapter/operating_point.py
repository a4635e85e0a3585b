"""An estimate as the set points of a power flow."""

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask
from ..errors import GridError, listing
from ..findings import ModelError
from ..model.equipment import Equipment
from ..model.metered_network import Scope
from ..model.rows import Kind
from .edits import edited, scale_impedances
from .elements import scheduled_power
from .grid import Grid, read_grid
from .guesses import SETPOINTS
from .internals import Net
from .net_estimate import NetEstimate

_ADJUSTABLE = ("load", "sgen", "storage", "gen")
_NEGLIGIBLE = 1e-8  # per unit; what an exact zero injection leaves


@dataclass(frozen=True)
class OperatingPoint:
    """All that `base_case` needs of an estimate, without the net. Powers are per unit."""

    buses: Ints
    voltages: Floats  # buses × (angle, magnitude)
    drawn: Complexes  # at each busbar, without its constant admittances
    is_blurred: Mask  # only the sum over its coupled busbars is known
    metered: Floats  # elements × (P, Q), in their own convention; NaN without a meter
    errors: list[ModelError]
    factors: tuple[np.ndarray, Ints, Floats] | None  # each branch's table, element and factor

    @classmethod
    def of(cls, estimate: NetEstimate) -> "OperatingPoint":
        solution = estimate.solution
        model, function = solution.model, solution.model.function
        rows = solution.fit.problem.active & (model.meters.scope == Scope.ELEMENT)
        rows &= model.is_reading & (function.kind <= Kind.Q)
        metered = np.full((len(estimate.grid.elements.table), 2), np.nan)
        metered[model.meters.target[rows], function.kind[rows] - Kind.P] = solution.estimates[rows]
        equipment: Equipment = model.equipment
        factors = (equipment.table, equipment.element, np.exp(function.log_factors(solution.x)))
        return cls(
            buses=model.buses.copy(),
            voltages=model.on_buses(solution.voltages),
            drawn=solution.busbar_powers,
            is_blurred=model.division.blurred,
            metered=metered,
            errors=[error for error in estimate.errors if error.is_applied],
            factors=factors if function.impedances else None,
        )

    def as_net(self, net: Net) -> Net:
        import pandapower as pp

        if not np.array_equal(net.bus.index, self.buses):
            raise GridError("The result is not of this net: the buses differ. Estimate it again.")
        net = edited(copy.deepcopy(net), self.errors)
        if self.factors is not None:
            tables, elements, factors = self.factors
            for table in set(tables):
                own = pd.Series(factors, elements)[tables == table]
                scale_impedances(net, table, own[~own.index.duplicated()])
        net.user_pf_options.pop("distributed_slack", None)  # each infeed has its power now
        grid, (angle, magnitude) = read_grid(net), self.voltages.T
        if len(grid.elements.table) != len(self.metered):
            raise GridError(
                "The result is not of this net: the elements differ. Estimate it again."
            )
        if (unknown := np.isnan(magnitude) & (grid.node_of_bus >= 0)).any():
            raise GridError(
                f"Bus {listing(self.buses[unknown])} has no estimate, and a base case needs all. "
                "Estimate with pseudo_measurements=0.3 in place of allow_partial."
            )
        self._set_voltages(grid)
        self._set_powers(grid)
        start = np.nan_to_num(magnitude, nan=1.0), np.degrees(np.nan_to_num(angle))
        vm, va = (values.tolist() for values in start)
        try:
            pp.runpp(net, init_vm_pu=vm, init_va_degree=va, numba=False, tolerance_mva=1e-6)
        except pp.LoadflowNotConverged as error:
            raise GridError(f"The power flow of the base case did not converge: {error}") from error
        return net

    def _set_voltages(self, grid: Grid) -> None:
        """An xward's source gets the voltage of its bus, and so carries nothing."""
        net, elements = grid.net, grid.elements
        angle, magnitude = self.voltages[elements.busbar].T
        for name, columns in (SETPOINTS | {"xward": ["vm_pu"]}).items():
            own = elements.table == name
            for column, values in zip(columns, np.split(magnitude[own], len(columns)), strict=True):
                if len(values):
                    net[name][column] = np.where(np.isnan(values), net[name][column], values)
        degrees = np.degrees(angle[elements.table == "ext_grid"])
        net.ext_grid["va_degree"] = np.where(np.isnan(degrees), net.ext_grid.va_degree, degrees)
        if len(net.get("ssc", ())):  # its inner voltage is not estimated
            net.ssc["controllable"] = True

    def _set_powers(self, grid: Grid) -> None:
        """What the tables miss at a bus goes to its unmetered elements, by their size, or else to
        a new load. Where the power flow decides a power, it takes the rest by itself."""
        from pandapower import create_loads

        net, elements, count = grid.net, grid.elements, len(self.buses)
        power = scheduled_power(net, elements).view(float).reshape(-1, 2)
        power[elements.table == "xward", 1] = net.xward.qs_mvar / net.sn_mva
        is_svc = elements.table == "svc"
        power[is_svc] *= self.voltages[elements.busbar[is_svc], 1:] ** 2
        adjustable = elements.alive & np.isin(elements.table, _ADJUSTABLE)
        is_metered = adjustable[:, None] & ~np.isnan(self.metered + power)
        power = np.where(is_metered, self.metered, power)

        home = np.arange(count)  # blurred busbars of one node share the first of them
        blurred = np.flatnonzero(self.is_blurred)
        _, first, node = np.unique(grid.node_of_bus[blurred], True, True)
        home[blurred] = blurred[first[node]]
        place, size = home[elements.busbar], np.linalg.norm(np.nan_to_num(power), axis=1) + 1e-9
        left = np.zeros((count, 2))
        for k, target in enumerate((self.drawn.real, self.drawn.imag)):
            own = np.where(elements.alive, elements.sign * power[:, k], 0.0)
            missing = np.nan_to_num(
                np.bincount(home, target, count) - np.bincount(place, own, count)
            )
            weight = adjustable * size * np.where(is_metered[:, k], 1e-9, 1.0)
            total = np.bincount(place, weight, count)
            power[:, k] += (
                elements.sign
                * weight
                * (missing / np.maximum(total, 1e-300))[place].clip(-1e200, 1e200)
            )
            left[:, k] = np.where(total > 0, 0.0, missing)

        for name in _ADJUSTABLE:
            table, own = net[name], elements.table == name
            alive = elements.alive[own]
            for column, values in zip(("p_mw", "q_mvar"), net.sn_mva * power[own].T, strict=True):
                if column in table:
                    table[column] = np.where(alive & ~np.isnan(values), values, table[column])
            table["scaling"] = np.where(alive, 1.0, table.scaling)
        net.load[net.load.filter(like="const_").columns] = 0.0  # the powers are at this voltage
        if (new := np.abs(left).max(axis=1) > _NEGLIGIBLE).any():
            create_loads(net, self.buses[new], *(net.sn_mva * left[new].T), name="estimated")
