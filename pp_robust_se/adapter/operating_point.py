"""An estimate as the set points of a power flow."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask
from ..errors import GridError, listing, warn
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.ratios import FreeRatio
from ..hypotheses.splits import BusSplit
from ..method.estimate import Estimate
from ..method.explanation import Explanation
from ..method.flows import flows_of
from ..model.equipment import Equipment
from ..model.metered_network import Scope
from ..model.quantities import Kind, is_power
from .edits import edited, scale_impedances
from .elements import scheduled_power
from .grid import Grid, read_grid, require_net
from .internals import BUS_COLUMNS, MODEL_OPTIONS, Net, make_convertible, trafo_loading
from .limits import LIMITS, widen_limits
from .origin import origin_of
from .pseudo_measurements import SETPOINTS
from .validation import validate

_ADJUSTABLE = ("load", "sgen", "storage", "gen")
_POWERS = ["p_mw", "q_mvar"]
_REPRODUCED = 1e-4  # pu; by so much the power flow may differ from the estimate
_NEGLIGIBLE = 1e-8  # per unit; what an exact zero injection leaves
_HEADROOM = 5.0  # the rating of a ratio's transformer, over the largest flow at its voltage level


@dataclass(frozen=True)
class OperatingPoint:
    """All that `base_case` needs of an estimate, without the net. Powers are per unit."""

    buses: Ints
    voltages: Floats  # buses × (angle, magnitude)
    drawn: Complexes  # at each busbar, without its constant admittances
    noise: Floats  # the usual std_dev of a power at each bus
    largest_flow: Floats  # the largest apparent power at the voltage level of each bus
    unobservable: Mask
    is_blurred: Mask  # only the sum over its coupled busbars is known
    elements: tuple[np.ndarray, Ints, Ints]  # the table, the index and the bus of each
    metered: Floats  # elements × (P, Q), in their own convention; NaN without a meter
    errors: tuple[Hypothesis, ...]
    factors: tuple[np.ndarray, Ints, Floats] | None  # each branch's table, element and factor

    @classmethod
    def of(cls, estimate: Estimate) -> "OperatingPoint":
        best = estimate.best
        model, function = best.model, best.model.function
        rows = best.fit.problem.active & (model.meters.scope == Scope.ELEMENT)
        rows &= model.is_reading & is_power(function.kind)
        grid = origin_of(model).grid
        metered = np.full((len(grid.elements.table), 2), np.nan)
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
            largest_flow=model.on_buses(_largest_flows(best)),
            unobservable=model.on_buses(best.unobservable) == 1,
            is_blurred=model.division.blurred,
            elements=_elements_of(grid),
            metered=metered,
            errors=best.hypotheses,
            factors=factors if function.impedances else None,
        )

    def as_net(self, net: Net) -> Net:
        """Return a solved copy of the net, and warn of whatever else had to change in it."""
        require_net(net)
        self._require_places(net)
        net = edited(copy.deepcopy(net), (each for each in self.errors if not each.is_general))
        validate(net)
        make_convertible(net)
        if self.factors is not None:
            tables, elements, factors = self.factors
            for table in set(tables):
                of_table = pd.Series(factors, elements)[tables == table]
                scale_impedances(net, table, of_table[~of_table.index.duplicated()])
        net.user_pf_options.pop("distributed_slack", None)  # each infeed has its power now
        net.user_pf_options["trafo_loading"] = trafo_loading(net)  # runpp has another default
        grid = read_grid(net)
        return self._in_order_of(grid)._solved(grid)

    def _require_places(self, net: Net) -> None:
        """Insist on the buses of the estimate, and on the elements that its findings name."""
        if len(odd := net.bus.index.symmetric_difference(pd.Index(self.buses))):
            raise _other_net(f"bus {listing(odd, 5)}")
        named = [(part.table, part.element) for each in self.errors for part in each.parts]
        named += [branch for each in self._ratios for branch in each.branches]
        if gone := [
            f"{name} {k}" for name, k in named if name in BUS_COLUMNS and k not in net[name].index
        ]:
            raise _other_net(listing(dict.fromkeys(gone), 5))

    def _in_order_of(self, grid: Grid) -> Self:
        """Return the same point for tables whose rows may have been sorted since."""
        elements = _elements_of(grid)
        ours, theirs = _keys(*self.elements), _keys(*elements)
        if odd := sorted({key[:2] for key in ours.keys() ^ theirs.keys()}):
            raise _other_net(listing((f"{table} {k}" for table, k in odd), 5))
        bus = pd.Index(self.buses).get_indexer(grid.net.bus.index)
        return replace(
            self,
            buses=self.buses[bus],
            voltages=self.voltages[bus],
            drawn=self.drawn[bus],
            noise=self.noise[bus],
            largest_flow=self.largest_flow[bus],
            unobservable=self.unobservable[bus],
            is_blurred=self.is_blurred[bus],
            elements=elements,
            metered=self.metered[[ours[key] for key in theirs]],
        )

    def _solved(self, grid: Grid) -> Net:
        """Give the grid's net the set points of the estimate, and run its power flow."""
        net, scheduled = grid.net, grid.net.gen.copy()
        self._set_voltages(grid)
        self._set_powers(grid)
        self._add_ratios(net)
        self._match_boundary(grid)
        self._solve(net)
        self._open_splits(net)
        self._trip_idle_generators(grid, scheduled)
        widen_limits(net)
        self._solve(net, LIMITS.keys())
        self._require_estimate(net)
        return net

    @property
    def _ratios(self) -> list[FreeRatio]:
        """The errors that add two buses, a transformer and an impedance each, in this order."""
        return [each for each in self.errors if isinstance(each, FreeRatio)]

    def _add_ratios(self, net: Net) -> None:
        """Add the errors without a name. A ratio's transformer is rated for the flows around it,
        so that it is never overloaded, and is about as stiff as the other branches."""
        for each in (each for each in self.errors if each.is_general):
            net.update(edited(net, [each]))
            if isinstance(each, FreeRatio):
                rating = _HEADROOM * net.sn_mva * self.largest_flow[self.buses == each.bus][0]
                for table in (net.trafo, net.impedance):
                    table.loc[table.index[-1], "sn_mva"] = rating

    def _solve(self, net: Net, also: Iterable[str] = ()) -> None:
        """Run the power flow from the estimate, with the net's options for the model and these."""
        import pandapower as pp

        chosen = net.user_pf_options
        net["user_pf_options"] = {k: chosen[k] for k in (*MODEL_OPTIONS, *also) if k in chosen}
        start: dict[str, Any] = {}
        if not self.unobservable.any():
            angle, magnitude = np.vstack([self.voltages, *self._added_voltages(net)]).T
            start["init_vm_pu"] = np.nan_to_num(magnitude, nan=1.0).tolist()
            start["init_va_degree"] = np.degrees(np.nan_to_num(angle)).tolist()
        try:
            pp.runpp(net, numba=False, tolerance_mva=1e-6, max_iteration=30, **start)
        except pp.LoadflowNotConverged as error:
            raise GridError(f"The power flow of the base case did not converge: {error}") from error
        net["user_pf_options"] = chosen

    def _added_voltages(self, net: Net) -> Iterator[Floats]:
        """Yield the angle and the magnitude of each bus that the ratios have added. A split that
        has been parted has lost its inner bus."""
        first = self.buses.max() + 1
        for bus in net.bus.index[len(self.buses) :]:
            each = self._ratios[(bus - first) // 2]
            angle, magnitude = self.voltages[self.buses == each.bus][0]
            yield np.array([angle + np.angle(each.ratio), magnitude * abs(each.ratio)])

    def _open_splits(self, net: Net) -> None:
        """Part the busbars of a split. What passed between them is that of the elements that the
        second one has, and becomes a load on each."""
        from pandapower.topology import unsupplied_buses

        links = zip(
            self._ratios[::-1], net.trafo.index[::-1], net.impedance.index[::-1], strict=False
        )
        for each, trafo, impedance in links:
            unsupplied = unsupplied_buses(net)
            first, inner = net.trafo.loc[trafo, ["hv_bus", "lv_bus"]]
            net.trafo.loc[trafo, "in_service"] = False
            if isinstance(each, BusSplit) and unsupplied_buses(net) == unsupplied:
                flows = [
                    net.res_trafo.loc[trafo, ["p_hv_mw", "q_hv_mvar"]],
                    net.res_impedance.loc[impedance, ["p_to_mw", "q_to_mvar"]],
                ]
                _add_loads(net, [first, net.impedance.to_bus[impedance]], np.array(flows, float))
                for table, k in (("trafo", trafo), ("impedance", impedance), ("bus", inner)):
                    net[table] = net[table].drop(k)
            else:
                net.trafo.loc[trafo, "in_service"] = True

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


def _largest_flows(best: Explanation) -> Floats:
    """Return the largest apparent power at each node's voltage level. On a level that carries next
    to nothing, a usual flow is taken to be a hundred times the noise of a meter."""
    network, flows = best.model.function.network, flows_of(best)
    levels, level = np.unique(network.base_kv, return_inverse=True)
    largest = np.zeros(len(levels))
    np.fmax.at(largest, level[network.ends.ravel()], flows.at_ends(flows.values)[3])
    return np.fmax(largest[level], 100 * best.model.flow_std)


def _elements_of(grid: Grid) -> tuple[np.ndarray, Ints, Ints]:
    """Return the table, the index and the bus of each element; −1 for a bus that was deleted."""
    elements = grid.elements
    return elements.table, elements.label, np.append(grid.net.bus.index, -1)[elements.busbar]


def _keys(*columns: np.ndarray) -> dict[tuple, int]:
    """Return the position of each row by its cells. Rows that are alike are counted off."""
    seen, keys = Counter[tuple](), dict[tuple, int]()
    for position, row in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
        keys[*row, seen[row]] = position
        seen[row] += 1
    return keys


def _other_net(differences: str) -> GridError:
    return GridError(
        f"The result is not of this net, which differs in {differences}. Estimate it again."
    )


def _add_loads(net: Net, buses: Any, powers: Floats) -> None:
    from pandapower import create_loads

    if len(buses):
        create_loads(net, np.asarray(buses), *powers.T, name="estimated")
