"""A transformer's ratio: a tap changer in another position, or a wrong phase shift."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Ints, wrap_angle
from ..bad_data.snapshot import Change, Snapshot
from ..model.equipment import TapChanger
from ..model.origin import Editor
from ..model.sequences import transfer
from ..priors import PRIORS
from ..solver.sparse import rows_of
from .hypothesis import Candidate, Namer, OfBranch, Words
from .screen import TANGENT_SLACK, Screen

_BY_RATIO = np.array([[-2, -1], [-1, 0]])  # the derivative of a two-port by the log of its ratio
_BY_SHIFT = np.array([[0, 1j], [-1j, 0]])
_LARGEST_ERROR = 0.4  # of the ratio or in radians: from one end stop to the other


@dataclass(frozen=True, kw_only=True)
class WrongTap(OfBranch):
    """The changer in this `column` stands at `tap_pos`, and not at the `modelled` position."""

    kind = "tap_position"
    column: str
    tap_pos: float
    modelled: float = field(compare=False)
    step: float = field(compare=False)  # the change of the log of the ratio by one position

    @property
    def form(self) -> Hashable:
        return self.column, self.tap_pos

    @property
    def penalty(self) -> float:
        error = (self.tap_pos - self.modelled) * self.step
        return self.base_penalty + (error / PRIORS.tap_error) ** 2

    def change(self, snapshot: Snapshot) -> Change:
        if not (changer := self._changer(snapshot)):
            return Change()
        admittance = snapshot.model.equipment.taps.admittance(changer, self.tap_pos)
        return Change(branches=changer.branches, admittance=admittance)

    def effect(self, snapshot: Snapshot) -> Change | None:
        return _as_tangent(self.on(snapshot), snapshot)

    def variants(self, snapshot: Snapshot) -> list[Self]:
        if not (changer := self._changer(snapshot)):
            return []
        near = [self.tap_pos + steps for steps in (-2, -1, 1, 2)]
        possible = [at for at in near if changer.lowest <= at <= changer.highest]
        return [self._with(tap_pos=at) for at in possible if at != changer.present]

    def edit(self, net: Editor) -> None:
        net.set(self.table, self.element, self.column, self.tap_pos)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        changer = "second tap changer's" if self.column == "tap2_pos" else "tap"
        return Words(
            f"Set {self.column} to {self.tap_pos:g}",
            f"{subject} has {changer} position {self.modelled:g} in the model, but the readings "
            f"fit position {self.tap_pos:g}",
            f"{subject} was at {self.column.removesuffix('_pos')} {self.tap_pos:g}",
        )

    @property
    def sizes(self) -> dict[str, float]:
        return {"tap_pos": self.tap_pos}

    def _changer(self, snapshot: Snapshot) -> TapChanger | None:
        changers = snapshot.model.equipment.taps.changers(self.branches(snapshot))
        return next((changer for changer in changers if changer.column == self.column), None)


class WrongShift(OfBranch):
    """A transformer turns the phase further than the model says, by its parameter in radians."""

    kind, can_pass, spreads = "phase_shift", False, (np.pi,)

    def change(self, snapshot: Snapshot) -> Change:
        branches = self.branches(snapshot)
        given = snapshot.model.function.network.admittance[branches]
        return Change(branches=branches, admittance=given * np.exp(_BY_SHIFT * self.parameters[0]))

    def effect(self, snapshot: Snapshot) -> Change | None:
        return _as_tangent(self.on(snapshot), snapshot)

    def edit(self, net: Editor) -> None:
        net.add(self.table, self.element, "shift_degree", self._degrees)

    def words(self, name: Namer) -> Words:
        subject, shift = name(self.table, self.element), f"a further shift of {self._degrees:.3g}°"
        action = f"Add {self._degrees:.3g} to shift_degree"
        return Words(action, f"the readings fit {subject} with {shift}", f"{subject} had {shift}")

    @property
    def _degrees(self) -> float:
        return float(np.degrees(wrap_angle(np.array(self.parameters)))[0])


def propose(screen: Screen) -> Iterator[Candidate]:
    """Test any ratio first, since asking pandapower for a tap's own takes far longer."""
    equipment, network = screen.model.equipment, screen.model.function.network
    if not len(branches := equipment.transformers):
        return
    effects = [_effects(screen, branches, by) for by in (_BY_RATIO, _BY_SHIFT)]
    least = screen.near(screen.penalty + PRIORS.switch_or_tap)
    if not (suspects := [passed.number for passed in screen.test(effects, least)]):
        return
    branches, shifts = branches[suspects], rows_of(effects[1], np.array(suspects))
    yield from _taps(screen, branches)
    for passed in screen.test([shifts], penalty := screen.penalty + PRIORS.rare):
        table, element = equipment.of(branches[passed.number])
        if table == "trafo" and network.phases == 1:  # each sequence would turn its own way
            shift = WrongShift(base_penalty=penalty, table=table, element=element)
            yield passed.candidate(shift.with_parameters(passed.amounts))


def hints(screen: Screen) -> Iterator[Candidate]:
    """Yield the taps that stand out a little, which only many snapshots together can confirm."""
    if len(branches := screen.model.equipment.transformers):
        found = screen.test([_effects(screen, branches, _BY_RATIO)], PRIORS.remarkable**2)
        yield from _taps(screen, branches[[passed.number for passed in found]])


def _effects(screen: Screen, branches: Ints, by: np.ndarray) -> sp.csr_array:
    network = screen.model.function.network
    by = by.repeat(network.phases, 0).repeat(network.phases, 1)
    return screen.of_admittances(branches[:, None], network.admittance[branches, None] * by)


def _taps(screen: Screen, branches: Ints) -> Iterator[Candidate]:
    equipment, penalty = screen.model.equipment, screen.penalty + PRIORS.switch_or_tap
    for changer in equipment.taps.changers(branches) if len(branches) else ():
        present, up = changer.present, 1 if changer.present < changer.highest else -1
        here, there = (equipment.taps.admittance(changer, at) for at in (present, present + up))
        effect = screen.of_admittances(changer.branches[None], _tangent(there, here)[None] / up)
        for passed in screen.test([effect], screen.near(penalty)):
            amount = passed.amounts[0]
            steps = np.round(amount + TANGENT_SLACK * np.sign(amount) * (abs(amount) < 1))
            tap_pos = float(np.clip(present + steps, changer.lowest, changer.highest))
            step = float(np.abs(np.log(transfer(there) / transfer(here))).max())
            if 0 < abs(tap_pos - present) * step < _LARGEST_ERROR:
                table, element = equipment.of(changer.branches[0])
                tap = WrongTap(
                    base_penalty=penalty,
                    table=table,
                    element=element,
                    column=changer.column,
                    tap_pos=tap_pos,
                    modelled=present,
                    step=step,
                )
                yield passed._replace(is_linear=False).candidate(tap)


def _tangent(there: Complexes, here: Complexes) -> Complexes:
    """Return the change from one ratio's admittances to another's, as a tangent can absorb it."""
    is_there = np.abs(here) > 1e-9 * np.abs(here).max(initial=0.0)
    return here * np.log(np.divide(there, here, np.ones_like(here), where=is_there & (there != 0)))


def _as_tangent(change: Change, snapshot: Snapshot) -> Change | None:
    if not len(change.branches):
        return None
    here = snapshot.model.function.network.admittance[change.branches]
    return change._replace(admittance=here + _tangent(change.admittance, here))
