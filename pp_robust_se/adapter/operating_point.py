"""An estimate as the set points of a power flow."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask
from ..errors import GridError, listing, warn
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.ratios import BusSplit, FreeRatio
from ..method.estimate import Estimate
from ..model.equipment import Equipment
from ..model.metered_network import Scope
from ..model.quantities import Kind, is_power
from .edits import edited, scale_impedances
from .elements import scheduled_power
from .grid import Grid, read_grid
from .internals import MODEL_OPTIONS, Net, make_convertible
from .limits import LIMITS, widen_limits
from .origin import origin_of
from .pseudo_measurements import SETPOINTS

_ADJUSTABLE = ("load", "sgen", "storage", "gen")
_POWERS = ["p_mw", "q_mvar"]
_REPRODUCED = 1e-4  # pu; by so much the power flow may differ from the estimate
_NEGLIGIBLE = 1e-8  # per unit; what an exact zero injection leaves


@dataclass(frozen=True)
class OperatingPoint:
    """All that `base_case` needs of an estimate, without the net. Powers are per unit."""

    buses: Ints
    voltages: Floats  # buses × (angle, magnitude)
    drawn: Complexes  # at each busbar, without its constant admittances
    noise: Floats  # the usual std_dev of a power at each bus
    unobservable: Mask
    is_blurred: Mask  # only the sum over its coupled busbars is known
    metered: Floats  # elements × (P, Q), in their own convention; NaN without a meter
    errors: tuple[Hypothesis, ...]
    factors: tuple[np.ndarray, Ints, Floats] | None  # each branch's table, element and factor

    @classmethod
    def of(cls, estimate: Estimate) -> "OperatingPoint":
        best = estimate.best
        model, function = best.model, best.model.function
        rows = best.fit.problem.active & (model.meters.scope == Scope.ELEMENT)
        rows &= model.is_reading & is_power(function.kind)
        metered = np.full((len(origin_of(model).grid.elements.table), 2), np.nan)
        metered[model.meters.target[rows], 1 * (function.kind[rows] == Kind.Q)] = best.true_values[
            rows
        ]
        equipment: Equipment = model.equipment
        factors = (equipment.table, equipment.element, np.exp(function.log_factors(best.x)))
        return cls(
            buses=model.buses.copy(),
            voltages=model.on_buses(best.voltages),
            drawn=estimate.busbar_powers,
            noise=model.on_buses(model.flow_std),
            unobservable=model.on_buses(best.unobservable) == 1,
            is_blurred=model.division.blurred,
            metered=metered,
            errors=best.hypotheses,
            factors=factors if function.impedances else None,
        )

    def as_net(self, net: Net) -> Net:
        """Return a solved copy of the net, and warn of whatever else had to change in it."""
        if not np.array_equal(net.bus.index, self.buses):
            raise GridError("The result is not of this net: the buses differ. Estimate it again.")
        net = edited(copy.deepcopy(net), (each for each in self.errors if not each.is_general))
        make_convertible(net)
        if self.factors is not None:
            tables, elements, factors = self.factors
            for table in set(tables):
                of_table = pd.Series(factors, elements)[tables == table]
                scale_impedances(net, table, of_table[~of_table.index.duplicated()])
        net.user_pf_options.pop("distributed_slack", None)  # each infeed has its power now
        grid, scheduled = read_grid(net), net.gen.copy()
        if len(grid.elements.table) != len(self.metered):
            raise GridError(
                "The result is not of this net: the elements differ. Estimate it again."
            )
        self._set_voltages(grid)
        self._set_powers(grid)
        net.update(edited(net, (each for each in self.errors if each.is_general)))
        self._match_boundary(grid)
        self._solve(net)
        self._open_splits(net)
        self._trip_idle_generators(grid, scheduled)
        widen_limits(net)
        self._solve(net, LIMITS.keys())
        self._require_estimate(net)
        return net

    def _solve(self, net: Net, also: Iterable[str] = ()) -> None:
        """Run the power flow from the estimate, with the net's options for the model and these."""
        import pandapower as pp

        chosen, (angle, magnitude) = net.user_pf_options, self.voltages.T
        net["user_pf_options"] = {k: chosen[k] for k in (*MODEL_OPTIONS, *also) if k in chosen}
        start: dict[str, Any] = {}
        if not self.unobservable.any():
            added = [each for each in self.errors if isinstance(each, FreeRatio)]
            at, ratios = net.bus.index.get_indexer([e.bus for e in added]), [e.ratio for e in added]
            angle = np.append(angle, angle[at] + np.angle(ratios))
            magnitude = np.append(magnitude, magnitude[at] * np.abs(ratios))
            start["init_vm_pu"] = np.nan_to_num(magnitude, nan=1.0).tolist()
            start["init_va_degree"] = np.degrees(np.nan_to_num(angle)).tolist()
        try:
            pp.runpp(net, numba=False, tolerance_mva=1e-6, max_iteration=30, **start)
        except pp.LoadflowNotConverged as error:
            raise GridError(f"The power flow of the base case did not converge: {error}") from error
        net["user_pf_options"] = chosen

    def _open_splits(self, net: Net) -> None:
        """Part the busbars of a split. What passed between them is that of the elements that the
        second one has, and becomes a load on each."""
        from pandapower.topology import unsupplied_buses

        added = [each for each in self.errors if isinstance(each, FreeRatio)]
        for each, k in zip(added[::-1], net.trafo.index[::-1], strict=False):
            unsupplied, link = unsupplied_buses(net), net.trafo.loc[k]
            net.trafo.loc[k, "in_service"] = False
            if isinstance(each, BusSplit) and unsupplied_buses(net) == unsupplied:
                flow = net.res_trafo.loc[k, ["p_hv_mw", "q_hv_mvar", "p_lv_mw", "q_lv_mvar"]]
                _add_loads(net, [link.hv_bus, link.lv_bus], flow.to_numpy(float).reshape(2, 2))
                net["trafo"] = net.trafo.drop(k)
            else:
                net.trafo.loc[k, "in_service"] = True

    def _require_estimate(self, net: Net) -> None:
        angle, magnitude = self.voltages.T
        solved = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
        gap = np.abs(solved[self.buses].fillna(0).to_numpy() - magnitude * np.exp(1j * angle))
        if (differs := gap > _REPRODUCED).any():
            raise GridError(
                f"The power flow of the base case is up to {gap[differs].max():.2g} pu from the "
                f"estimate, at bus {listing(self.buses[differs], 5)}. If the net has changed "
                "since, estimate it again."
            )

    def _match_boundary(self, grid: Grid) -> None:
        """Keep the tables' powers at the unobservable buses. New loads at their neighbours make up
        for whatever those have wrong, as in the external model of a control centre."""
        import pandapower as pp

        if not self.unobservable.any():
            return
        net, (angle, magnitude) = grid.net, self.voltages.T
        edge = np.flatnonzero(np.isnan(self.drawn) & np.isfinite(magnitude))
        edge = edge[np.unique(grid.node_of_bus[edge], return_index=True)[1]]
        sources = net.ext_grid.copy()
        held = [
            pp.create_ext_grid(net, self.buses[k], magnitude[k], np.degrees(angle[k])) for k in edge
        ]
        self._solve(net)
        _add_loads(net, self.buses[edge], -net.res_ext_grid.loc[held, _POWERS].to_numpy(float))
        net["ext_grid"] = sources
        warn(
            f"Bus {listing(self.buses[self.unobservable])} has no estimate, so the base case has "
            "the net's own loads and generation there."
        )

    def _trip_idle_generators(self, grid: Grid, scheduled: pd.DataFrame) -> None:
        """Switch off the generators that are scheduled to run but deliver nothing. They would go
        on holding their voltage in every contingency."""
        net, is_gen = grid.net, grid.elements.table == "gen"
        if not is_gen.any():
            return
        power = net.res_gen.loc[net.gen.index, _POWERS].to_numpy(float)
        power = np.where(np.isnan(self.metered[is_gen]), power, net.sn_mva * self.metered[is_gen])
        noise = 4 * net.sn_mva * self.noise[grid.elements.busbar[is_gen]]
        should_run = (scheduled.p_mw * scheduled.scaling).abs().to_numpy(float) > 2 * noise
        tripped = should_run & (np.abs(power).max(axis=1) < noise) & grid.elements.alive[is_gen]
        if (tripped := tripped & ~scheduled.slack.to_numpy(bool)).any():
            net.gen.loc[tripped] = scheduled[tripped].assign(in_service=False)
            _add_loads(net, net.gen.bus[tripped], -power[tripped])
            self._solve(net)
            warn(
                f"Gen {listing(net.gen.index[tripped])} delivers no power, though it is scheduled "
                "to. It seems to have tripped, and is out of service in the base case."
            )

    def _set_voltages(self, grid: Grid) -> None:
        """An xward's source gets the voltage of its bus, and so carries nothing."""
        net, elements = grid.net, grid.elements
        angle, magnitude = self.voltages[elements.busbar].T
        for name, columns in (SETPOINTS | {"xward": ["vm_pu"]}).items():
            in_table = elements.table == name
            for column, values in zip(
                columns, np.split(magnitude[in_table], len(columns)), strict=True
            ):
                if len(values):
                    net[name][column] = np.where(np.isnan(values), net[name][column], values)
        degrees = np.degrees(angle[elements.table == "ext_grid"])
        net.ext_grid["va_degree"] = np.where(np.isnan(degrees), net.ext_grid.va_degree, degrees)
        # runpp holds every slack generator at an angle of zero, so any other must keep its power.
        net.gen["slack"] = net.gen.slack.astype(bool) & ~(
            np.abs(angle[elements.table == "gen"]) > 1e-9
        )
        if len(net.get("ssc", ())):  # its inner voltage is not estimated
            net.ssc["controllable"] = True

    def _set_powers(self, grid: Grid) -> None:
        """What the tables miss at a bus goes to its unmetered elements, by their size, or else to
        a new load. Where the power flow decides a power, it takes the rest by itself."""
        net, elements, count = grid.net, grid.elements, len(self.buses)
        power = scheduled_power(net, elements).view(float).reshape(-1, 2)
        power[elements.table == "xward", 1] = net.xward.qs_mvar / net.sn_mva
        is_svc = elements.table == "svc"
        power[is_svc] *= self.voltages[elements.busbar[is_svc], 1:] ** 2
        adjustable = elements.alive & np.isin(elements.table, _ADJUSTABLE)
        is_metered = adjustable[:, None] & ~np.isnan(self.metered)
        power = np.where(is_metered, self.metered, power)

        home = np.arange(count)  # blurred busbars of one node share the first of them
        blurred = np.flatnonzero(self.is_blurred)
        _, first, node = np.unique(grid.node_of_bus[blurred], True, True)
        home[blurred] = blurred[first[node]]
        place, size = home[elements.busbar], np.linalg.norm(np.nan_to_num(power), axis=1) + 1e-9
        left = np.zeros((count, 2))
        for k, target in enumerate((self.drawn.real, self.drawn.imag)):
            drawn = np.where(elements.alive, elements.sign * power[:, k], 0.0)
            missing = np.nan_to_num(
                np.bincount(home, target, count) - np.bincount(place, drawn, count)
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
            table, drawn = net[name], elements.table == name
            alive = elements.alive[drawn]
            for column, values in zip(("p_mw", "q_mvar"), net.sn_mva * power[drawn].T, strict=True):
                if column in table:
                    table[column] = np.where(alive & ~np.isnan(values), values, table[column])
            table["scaling"] = np.where(alive, 1.0, table.scaling)
        net.load[net.load.filter(like="const_").columns] = 0.0  # the powers are at this voltage
        new = np.abs(left).max(axis=1) > _NEGLIGIBLE
        _add_loads(net, self.buses[new], net.sn_mva * left[new])


def _add_loads(net: Net, buses: Any, powers: Floats) -> None:
    from pandapower import create_loads

    if len(buses):
        create_loads(net, np.asarray(buses), *powers.T, name="estimated")
