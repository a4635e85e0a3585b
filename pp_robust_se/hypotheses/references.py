"""Angles against another reference: phasor units with a common offset, or a second slack."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from ..arrays import Floats, Ints, Mask, wrap_angle
from ..bad_data.snapshot import Snapshot
from ..errors import listing
from ..model.metered_network import MeteredNetwork, Role
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.residuals import Fit
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .offers import Context, Mode, Offer
from .screen import Screen
from .stations import is_drifting

_MOST_SINGLED_OUT = 8  # further slacks of an area, each of which may be off alone


@dataclass(frozen=True, kw_only=True)
class SlackAngles(Hypothesis):
    """The further slacks at these `buses` are at these `degrees`, and not where the net says."""

    kind = "angle_reference"
    buses: tuple[int, ...]
    degrees: tuple[float, ...] = field(compare=False)

    @property
    def key(self) -> tuple:
        return (type(self).__name__,)

    def words(self, name: Namer) -> Words:
        pairs = zip(self.buses, self.degrees, strict=True)
        angles = listing(f"{angle:.4g}° at {name('bus', bus)}" for bus, angle in pairs)
        statement = f"the readings fit the infeeds with angles of {angles}"
        return Words("Correct va_degree", statement, "the infeeds were not at their given angles")


@dataclass(frozen=True, kw_only=True)
class PhasorOffset(Hypothesis):
    """The angle readings of the area with these slack `buses` share an offset in `degrees`, which
    is a guess at first. The slacks turn freely against the readings, and the result is turned back.
    """

    kind, remodels = "angle_reference", True
    buses: tuple[int, ...]
    degrees: float
    drifts: bool = False

    @property
    def key(self) -> tuple:
        return type(self).__name__, *self.buses

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        function, network, slacks = model.function, model.function.network, self._slacks(model)
        is_turned, fixed = np.isin(network.references, slacks), function.states.fixed.copy()
        first = zip(slacks[:1].tolist(), network.reference_angles[is_turned][:1], strict=True)
        angles = network.reference_angles + is_turned * np.radians(self.degrees)
        fixed[2 * slacks] = False
        states = replace(function.states, fixed=fixed)
        network = replace(network, reference_angles=angles)
        is_given = (model.meters.role == Role.SLACK) & np.isin(function.terminal, slacks)
        meters = replace(model.meters, std=np.where(is_given, np.inf, model.meters.std))
        function = replace(function, states=states, network=network)
        return replace(model, function=function, meters=meters, turning=(*model.turning, *first))

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> Self:
        turn = snapshot.model.turn_at(fit.iterate.x)[self._slacks(snapshot.model)[:1]]
        return self._with(degrees=float(np.degrees(wrap_angle(turn))[0]))

    def words(self, name: Namer) -> Words:
        statement = f"the angle readings share an offset of {self.degrees:+.4g}°"
        event = "the reference of the angle readings drifted against the slack"
        return Words("Take the angles against the slack", statement, event if self.drifts else "")

    def lasting(self, others: Sequence[Self]) -> Self:
        return self._with(drifts=is_drifting(np.radians([each.degrees for each in others])))

    def _slacks(self, model: MeteredNetwork) -> Ints:
        return model.function.network.references[np.isin(_slack_buses(model), self.buses)]


def offer(context: Context) -> Iterator[Offer]:
    """The further slacks of an area are a site, with a column for the error of each angle.

    Often nobody knows any of those angles. So the search begins with all of them free.
    """
    model, problem = context.model, context.snapshot.problem
    rows = np.flatnonzero((model.meters.role == Role.SLACK) & problem.active)
    network, nodes = model.function.network, model.function.terminal[rows]
    bus_at = dict(zip(network.references, _slack_buses(model), strict=True)) if len(rows) else {}

    def found(own: Ints, is_free: Mask, _: int, fitted: Floats) -> SlackAngles:
        buses = tuple(int(bus_at[node]) for node in model.function.terminal[own[is_free]])
        degrees = np.degrees(wrap_angle(problem.values[own] - fitted))[is_free]
        table, element = ("bus", buses[0]) if len(buses) == 1 else ("", -1)
        return SlackAngles(table=table, element=element, buses=buses, degrees=(*degrees.tolist(),))

    usual, large = PRIORS.unknown_angles, PRIORS.unknown_angles + PRIORS.rarer_form
    sizes = (large, PRIORS.shift_error), (usual, PRIORS.infeed_angle)
    for own in (rows[network.areas[nodes] == area] for area in np.unique(network.areas[nodes])):
        alone = np.eye(len(own), dtype=bool) if 1 < len(own) <= _MOST_SINGLED_OUT else ()
        modes = [
            Mode("slack", cost, 0.0, spread * is_free, partial(found, own, is_free))
            for cost, spread in sizes
            for is_free in (np.ones(len(own), bool), *alone)
        ]
        modes[0] = modes[0]._replace(is_first=True)
        node = model.function.terminal[own[:1]]
        yield Offer(node, modes, len(own), context.on_each(own, np.ones(len(own))))


def propose(screen: Screen) -> Iterator[Candidate]:
    """Yield an offset of the phasors wherever it would explain enough, or no tangent can tell."""
    model, fit = screen.snapshot.as_read.model, screen.fit
    function, network = model.function, model.function.network
    is_angle = function.reads[Kind.VA] | (function.reads[Kind.IA] & ~function.local_angles)
    rows = np.flatnonzero(screen.snapshot.readings & is_angle)
    if not screen.is_suspicious or len(rows) < 2:
        return
    areas = network.areas[network.references]
    for area in np.unique(areas[function.states.fixed[2 * network.references]]):
        if len(own := rows[network.areas[function.terminal[rows]] == area]) < 2:
            continue
        voltages, slacks = own[function.reads[Kind.VA][own]], network.references[areas == area]
        lead = fit.problem.values[voltages] - network.no_load_angles[function.terminal[voltages]]
        offset = PhasorOffset(
            base_penalty=screen.base_penalty + PRIORS.rare,
            buses=tuple(_slack_buses(model)[areas == area].tolist()),
            degrees=float(np.angle(np.exp(1j * lead).sum(), deg=True)),
        )
        # A fit that follows another reference must reject what ties the slacks to the rest.
        near = np.append(slacks, network.adjacency[slacks].indices)
        is_torn = np.isin(function.terminal[fit.rejected], near).sum() > 1
        if screen.is_broken or is_torn:
            yield Candidate(offset, np.inf)
        else:
            yield Candidate(
                offset, screen.saving(np.isin(np.arange(len(screen.std)), own) * 1.0)[1]
            )


def _slack_buses(model: MeteredNetwork) -> Ints:
    """Return the bus of each reference. With three phases that lies inside the source beside it."""
    network = model.function.network
    nodes = network.references.copy()
    if (is_inner := ~network.is_in_grid[nodes]).any():
        nodes[is_inner] = network.adjacency[nodes[is_inner]].argmax(axis=1)
    return model.bus_of_node[nodes]
