"""The net behind a model. The method asks it for names, switches, and models of edited copies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import WARNING_FILTERS
from ..metering.observability import analyse_usable_rows
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor, Links, Parting, SinglePhaseMeters
from ..model.quantities import is_power
from ..options import Options
from . import links
from .assembly import assemble
from .couplers import couplers_of
from .edits import NetEditor
from .grid import Grid
from .labels import name_of
from .table import SIDES_READ, TABLES, UNKNOWN_PHASE, Readings
from .tap_options import with_working_taps
from .three_phase.labels import relabelled, single_phase_meters
from .three_phase.rows import delta_elements


def build_model(grid: Grid, readings: Readings, options: Options) -> MeteredNetwork:
    """Return the model of these meters. Their places and std_dev are used, not their values."""
    with WARNING_FILTERS:
        if (readings.label == UNKNOWN_PHASE).any():  # their loads go where they are taken to be
            grid = grid.with_net(relabelled(grid.net, readings, readings.phase)[0], True)
        if options.estimate_taps:
            grid = with_working_taps(grid, options.free_taps)
        return assemble(grid, readings, options, NetOrigin(grid, readings, options))


def origin_of(model: MeteredNetwork) -> "NetOrigin":
    return cast(NetOrigin, model.origin)


@dataclass(frozen=True)
class NetOrigin:
    """An `Origin`, which explains each of these methods."""

    grid: Grid
    readings: Readings
    options: Options

    def name(self, table: str, element: int) -> str:
        return name_of(self.grid.net, table, element)

    def edited(self, edit: Callable[[Editor], None]) -> MeteredNetwork:
        with WARNING_FILTERS:
            edit(editor := NetEditor(self.grid.net))
            return build_model(self.grid.with_net(editor.net), self.readings, self.options)

    @cached_property
    def single_phase_meters(self) -> SinglePhaseMeters:
        with WARNING_FILTERS:
            return single_phase_meters(self.grid.net, self.readings)

    def relabelled(self, phases: Ints) -> MeteredNetwork:
        phases = self.single_phase_meters.by_reading(phases, self.readings.phase)
        with WARNING_FILTERS:
            net, readings = relabelled(self.grid.net, self.readings, phases)
            return build_model(self.grid.with_net(net, True), readings, self.options)

    @cached_property
    def has_switchgear(self) -> bool:
        grid = self.grid
        is_whole = all((branches >= 0).all() for branches in grid.conversion.branches.values())
        return not is_whole or len(grid.net.switch) > 0 or bool((grid.node_of_bus < 0).any())

    @cached_property
    def links(self) -> Links:
        with WARNING_FILTERS:
            return links.links_of(self._balanced)

    @cached_property
    def partings(self) -> list[Parting]:
        with WARNING_FILTERS:
            return links.partings_of(self._balanced) if len(self.grid.net.switch) else []

    def bay_switches(self, table: str, element: int, bus: int | None) -> tuple[int, ...]:
        with WARNING_FILTERS:
            return links.bay_switches(self._balanced, table, element, bus)

    def coupler_at(self, number: int) -> int:
        return int(self.grid.net.switch.index[couplers_of(self.grid).position[number]])

    def places_of(self, readings: Mask, kind: int | None = None) -> tuple[Mask, Mask]:
        net, position, elements = self.grid.net, self.readings.position, self._balanced.elements
        readings = readings if kind is None else readings & (self.readings.kind == kind)
        busbars, on_link = np.zeros(len(net.bus), bool), np.zeros(len(self.links.table), bool)
        for code in np.unique(self.readings.table[readings]):
            table, own = TABLES[code], position[readings & (self.readings.table == code)]
            if table in SIDES_READ:
                on_link |= (self.links.table == table) & np.isin(
                    self.links.element, net[table].index[own]
                )
            elif table == "bus":
                busbars[own] = True
            else:
                busbars[elements.busbar[elements.first[table] + own]] = True
        return busbars, on_link

    def islands_without_slack(self, busbars: Mask) -> list[int]:
        with WARNING_FILTERS:
            return links.islands_without_slack(self._balanced, busbars)

    @cached_property
    def by_leg(self) -> MeteredNetwork | None:
        grid, readings = self.grid, self.readings
        if grid.phases == 1 or grid.bus_power_by_leg:
            return None
        rows = readings.on("bus") & is_power(readings.kind) & (readings.phase >= 0)
        with WARNING_FILTERS:
            deltas = grid.elements.busbar[delta_elements(grid)] // 3
        if not np.isin(readings.position[rows], deltas).any():
            return None
        return build_model(replace(grid, bus_power_by_leg=True), readings, self.options)

    def would_zeros_do(self, values: Floats) -> bool:
        if self.options.zero_injection == "no_inj_bus":
            return False
        model = self._with_empty_buses
        return not analyse_usable_rows(model, model.problem(values)).unobservable.any()

    @cached_property
    def _with_empty_buses(self) -> MeteredNetwork:
        options = replace(self.options, algorithm="robust", zero_injection="no_inj_bus")
        return build_model(self.grid, self.readings, options)

    @property
    def _balanced(self) -> Grid:
        return self.grid.positive_sequence or self.grid
