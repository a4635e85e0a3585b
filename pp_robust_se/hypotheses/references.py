"""Angles against another reference: phasor units with a common offset, or a second slack."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints, wrap_angle
from ..bad_data.snapshot import Snapshot
from ..errors import listing
from ..model.metered_network import MeteredNetwork
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.residuals import Fit
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import Screen


@dataclass(frozen=True, kw_only=True)
class Reference(Hypothesis):
    """The angles of the slacks at these `buses` are set free, and come out as these `degrees`."""

    kind, remodels = "angle_reference", True
    buses: tuple[int, ...]
    degrees: tuple[float, ...] = ()

    @property
    def key(self) -> tuple:
        return type(self).__name__, *self.buses

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        fixed = model.function.states.fixed.copy()
        fixed[2 * self._slacks(model)] = False
        states = replace(model.function.states, fixed=fixed)
        return replace(model, function=replace(model.function, states=states))

    def _slacks(self, model: MeteredNetwork) -> Ints:
        return model.function.network.references[np.isin(_slack_buses(model), self.buses)]


class SlackAngle(Reference):
    """Further slacks of one area are at other angles than the net gives them."""

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> Self:
        x, slacks = fit.iterate.x, self._slacks(snapshot.model)
        angles = wrap_angle(x[2 * slacks] - snapshot.model.turn_at(x)[slacks])
        return self._with(degrees=tuple(np.degrees(angles).tolist()))

    def words(self, name: Namer) -> Words:
        places = listing(name("bus", bus) for bus in self.buses)
        action = f"Set va_degree to {listing(f'{angle:.4g}' for angle in self.degrees)}"
        return Words(action, f"the readings fit the slack at {places} with that other angle")


class PhasorOffset(Reference):
    """The angle readings of one area share an offset, of which `degrees` first holds a guess.

    The slacks turn freely against those readings, and the result is turned back.
    """

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        network, slacks = model.function.network, self._slacks(model)
        is_turned = np.isin(network.references, slacks)
        angles = network.reference_angles + is_turned * np.radians(self.degrees[0])
        function = replace(model.function, network=replace(network, reference_angles=angles))
        first = zip(slacks[:1].tolist(), network.reference_angles[is_turned][:1], strict=True)
        return super().remodel(replace(model, function=function, turning=(*model.turning, *first)))

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> Self:
        turn = snapshot.model.turn_at(fit.iterate.x)[self._slacks(snapshot.model)[:1]]
        return self._with(degrees=tuple(np.degrees(wrap_angle(turn)).tolist()))

    def words(self, name: Namer) -> Words:
        statement = f"the angle readings share an offset of {self.degrees[0]:+.4g}°"
        return Words("Take the angles against the slack", statement)


def propose(screen: Screen) -> Iterator[Candidate]:
    model = screen.snapshot.as_read.model
    function, network = model.function, model.function.network
    is_angle = function.reads[Kind.VA] | (function.reads[Kind.IA] & ~function.local_angles)
    rows = np.flatnonzero(screen.snapshot.readings & is_angle)
    if not screen.is_suspicious or (len(rows) < 2 and len(network.references) < 2):
        return
    penalty, buses = screen.base_penalty + PRIORS.rare, _slack_buses(model)
    areas = network.areas[network.references]
    is_fixed = function.states.fixed[2 * network.references]
    for area in np.unique(areas[is_fixed]):
        slacks = np.flatnonzero(is_fixed & (areas == area))
        several = [slacks[1:]] if len(slacks) > 2 else []
        for chosen in [*slacks[1:, None], *several]:
            free = SlackAngle(
                base_penalty=len(chosen) * penalty, buses=tuple(buses[chosen].tolist())
            )
            if len(chosen) == 1:
                free = free._with(table="bus", element=free.buses[0])
            is_whole = len(chosen) == len(slacks) - 1
            yield from _if_it_may_fit(screen, free, network.references[chosen], is_whole)
        if len(angles := rows[network.areas[function.terminal[rows]] == area]) > 1:
            angles = angles[function.reads[Kind.VA][angles]]
            lead = (
                screen.fit.problem.values[angles]
                - network.no_load_angles[function.terminal[angles]]
            )
            guess = float(np.degrees(np.angle(np.exp(1j * lead).sum())))
            offset = PhasorOffset(
                base_penalty=penalty, buses=tuple(buses[slacks].tolist()), degrees=(guess,)
            )
            yield from _if_it_may_fit(screen, offset, network.references[slacks], True)


def _if_it_may_fit(
    screen: Screen, reference: Reference, slacks: Ints, is_whole: bool
) -> Iterator[Candidate]:
    """Yield it with the saving of a tangent or, for a whole area, wherever no tangent can tell.

    A fit that follows another reference must reject what ties the slacks to the rest.
    """
    function, fit = screen.model.function, screen.fit
    near = np.append(slacks, function.network.adjacency[slacks].indices)
    is_torn = np.isin(function.terminal[fit.rejected], near).sum() > 1
    if screen.has_failed or (is_whole and (is_torn or screen.is_broken)):
        yield from [Candidate(reference, np.inf)] * is_whole
        return
    columns = sp.csr_array(screen.gain.jacobian.to_sparse()[:, 2 * slacks].T)
    effects = [columns[[k]] for k in range(len(slacks))]
    for passed in screen.test(effects, reference.penalty - PRIORS.ambiguous_within):
        yield Candidate(reference, passed.saving)


def _slack_buses(model: MeteredNetwork) -> Ints:
    """Return the bus of each reference. With three phases that lies inside the source beside it."""
    network = model.function.network
    nodes = network.references.copy()
    if (is_inner := ~network.is_in_grid[nodes]).any():
        nodes[is_inner] = network.adjacency[nodes[is_inner]].argmax(axis=1)
    return model.bus_of_node[nodes]
