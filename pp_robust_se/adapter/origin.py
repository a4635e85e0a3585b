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
from ..model.origin import Editor, Links, SinglePhaseMeters
from ..model.quantities import is_power
from ..options import Options
from . import links
from .assembly import assemble
from .edits import NetEditor
from .grid import SIDES, Grid
from .labels import name_of
from .table import UNKNOWN_PHASE, Readings
from .three_phase.labels import relabelled, single_phase_meters
from .three_phase.rows import delta_elements


def build_model(grid: Grid, readings: Readings, options: Options) -> MeteredNetwork:
    """Return the model of these meters. Their places and std_dev are used, not their values."""
    with WARNING_FILTERS:
        if (readings.label == UNKNOWN_PHASE).any():  # their loads go where they are taken to be
            grid = grid.with_net(relabelled(grid.net, readings, readings.phase)[0], True)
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
    def coupler_sides(self) -> dict[int, Ints]:
        with WARNING_FILTERS:
            return (
                links.coupler_sides(self._balanced, self.links) if len(self.grid.net.switch) else {}
            )

    def places_of(self, readings: Mask) -> tuple[Mask, Mask]:
        net, position = self.grid.net, self.readings.position
        busbars = np.isin(np.arange(len(net.bus)), position[readings & self.readings.on("bus")])
        on_link = np.zeros(len(self.links.table), bool)
        for table in SIDES if readings.any() else ():
            elements = net[table].index.to_numpy()[position[readings & self.readings.on(table)]]
            on_link |= (self.links.table == table) & np.isin(self.links.element, elements)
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
