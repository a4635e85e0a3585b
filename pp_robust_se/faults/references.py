"""Angles against another reference: phasor units with a common offset, or a second slack.

Either can leave a fit too far off for a tangent, so each is tried by an estimate from the start.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, wrap_angle
from ..findings import ModelError
from ..model.metered_network import MeteredNetwork
from ..model.rows import Kind
from ..settings import SETTINGS
from ..solver.residuals import Fit
from .fault import Fault
from .screen import Screen
from .snapshot import Snapshot


@dataclass(frozen=True, eq=False, kw_only=True)
class PhasorOffset(Fault):
    is_of_model = True
    corrected: Floats
    offset: float = 0.0  # radians

    def moved(self, steps: float) -> "PhasorOffset":
        change = SETTINGS.small_step * steps
        return replace(self, corrected=self.corrected - change, offset=self.offset + change)

    def as_model_error(self, x: Floats) -> ModelError:
        degrees = np.degrees(wrap_angle(np.array(self.offset)))
        statement = f"the {len(self.rows)} angle readings share an offset of {degrees:+.4g}°"
        return ModelError("angle_reference", "Take the angles against the slack", statement)


@dataclass(frozen=True, eq=False, kw_only=True)
class SlackAngle(Fault):
    is_of_model = True
    bus: int

    def as_model_error(self, x: Floats) -> ModelError:
        degrees = np.degrees(wrap_angle(x[self.states]))[0]
        statement = f"the readings fit the slack at bus {self.bus} with that other angle"
        return ModelError(
            "angle_reference", f"Set va_degree to {degrees:.4g}", statement, "bus", self.bus
        )


def are_possible(snapshot: Snapshot) -> bool:
    network = snapshot.model.function.network
    slacks = network.references
    has_second = len(slacks) > 1 and len(np.unique(network.areas[slacks])) < len(slacks)
    return has_second or len(_angle_rows(snapshot)) > 1


def has_flags_at_slacks(snapshot: Snapshot, fit: Fit) -> bool:
    """A fit that follows another reference must reject what ties the slacks to the rest."""
    network = snapshot.model.function.network
    near = np.append(network.references, network.adjacency[network.references].indices)
    return np.isin(snapshot.model.function.terminal[fit.rejected], near).sum() > 1


def slack_angles(screen: Screen, price: float, is_broken: bool) -> Iterator[list[Fault]]:
    """The likeliest slack to be at another angle, then all. The first of each area is kept."""
    model, network = screen.model, screen.model.function.network
    first = np.unique(network.areas[network.references], return_index=True)[1]
    others = np.delete(network.references, first)
    others = others[screen.fit.problem.pinned[2 * others]]
    if not len(others):
        return
    # With three phases, the reference lies inside the source, whose branch leads to its bus.
    at_bus = np.where(network.is_in_grid[others], others, network.adjacency[others].argmax(axis=1))
    buses = [int(model.buses[model.node_of_bus == node][0]) for node in at_bus]
    faults: list[Fault] = [
        SlackAngle(price=price, states=np.array([2 * node]), bus=bus)
        for node, bus in zip(others, buses, strict=True)
    ]
    effects = sp.csr_array(
        screen.gain.jacobian.to_sparse()[:, 2 * others].T / screen.fit.noise_scale
    )
    passed = sorted(screen.test([effects], screen.near(price)), key=lambda p: -p.saving)
    if passed and len(faults) > 1:
        yield [faults[passed[0].number]]
    if passed or is_broken:
        yield faults


def with_phasor_reference(screen: Screen, price: float, is_broken: bool) -> MeteredNetwork | None:
    """The model with the slacks turning freely against the angle readings, where those may share
    an offset. Its start is turned by what the voltage angles suggest."""
    model, function, rows = screen.model, screen.model.function, _angle_rows(screen.snapshot)
    if len(rows) < 2 or np.isin(rows, [r for f in screen.snapshot.faults for r in f.rows]).any():
        return None
    network, area = function.network, function.network.areas[function.terminal[rows]]
    effects = screen.of_groups(area, rows, 1 / screen.unit[rows], network.areas.max() + 1)
    if not is_broken and not any(screen.test([effects], screen.near(price))):
        return None
    lead = screen.fit.problem.values[rows] - network.no_load_angles[function.terminal[rows]]
    phasors = np.zeros(effects.shape[0], complex)
    np.add.at(phasors, area, np.exp(1j * lead) * (function.kind[rows] == Kind.VA))
    own = network.areas[network.references]
    fixed = function.states.fixed.copy()
    fixed[2 * network.references] = np.bincount(area, minlength=len(phasors))[own] < 2
    network = replace(network, reference_angles=network.reference_angles + np.angle(phasors[own]))
    states = replace(function.states, fixed=fixed)
    return replace(model, function=replace(function, network=network, states=states))


def phasor_offsets(snapshot: Snapshot, turned: Floats, price: float) -> list[Fault]:
    """From the state that `with_phasor_reference` has led to: how far each area has turned."""
    network, rows = snapshot.model.function.network, _angle_rows(snapshot)
    area, faults = network.areas[snapshot.model.function.terminal[rows]], list[Fault]()
    for k in np.unique(network.areas[network.references], return_index=True)[1]:
        slack = network.references[k]
        if len(own := rows[area == network.areas[slack]]) > 1:
            offset = float(turned[2 * slack] - network.reference_angles[k])
            right = snapshot.problem.values[own] - offset
            faults.append(PhasorOffset(price=price, rows=own, corrected=right, offset=offset))
    return faults


def _angle_rows(snapshot: Snapshot) -> Ints:
    function = snapshot.model.function
    is_angle = function.reads[Kind.VA] | (function.reads[Kind.IA] & ~function.local_angles)
    return np.flatnonzero(snapshot.readings & is_angle)
