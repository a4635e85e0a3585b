"""A transformer's ratio: a tap changer in another position, or a wrong phase shift."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from itertools import cycle, groupby, product
from operator import attrgetter
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Ints, wrap_angle
from ..bad_data.snapshot import Change, Snapshot
from ..model.equipment import TapChanger
from ..model.origin import Editor
from ..model.sequences import transfer
from ..priors import PRIORS
from ..solver.sparse import row_of, rows_of, selection, summed, transposed
from .hypothesis import Candidate, Namer, OfBranch, Together, Words
from .screen import TANGENT_SLACK, Screen

_BY_RATIO = np.array([[-2, -1], [-1, 0]])  # the derivative of a two-port by the log of its ratio
_BY_SHIFT = np.array([[0, 1j], [-1j, 0]])
_WHOSE = attrgetter("table", "position")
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


class TapsTogether(Together):
    """Parallel transformers have tapped together, or both changers of one are wrong."""

    kind = WrongTap.kind

    def change(self, snapshot: Snapshot) -> Change:
        changes = [each.on(snapshot) for each in self.members]
        branches = np.unique(np.concatenate([each.branches for each in changes]))
        admittance = snapshot.model.function.network.admittance[branches]
        for each in changes:
            given = snapshot.model.function.network.admittance[each.branches]
            admittance[branches.searchsorted(each.branches)] *= _factors(each.admittance, given)
        return Change(branches=branches, admittance=admittance)

    def effect(self, snapshot: Snapshot) -> Change | None:
        return _as_tangent(self.on(snapshot), snapshot)

    def variants(self, snapshot: Snapshot) -> list[Self]:
        """Each of them moves, or all in step."""
        others = [each.variants(snapshot) for each in self.members]
        if len({each.key for each in self.members}) > 1:
            return [self._with(members=members) for members in zip(*others, strict=False)]
        first, second = self.members
        pairs = [*product(others[0], [second]), *product([first], others[1])]
        return [self._with(members=members) for members in pairs]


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
    pair = np.unique(network.ends[branches], axis=0, return_inverse=True)[1].ravel()
    parallel = transposed(selection(pair, pair.max() + 1))
    if len(banks := np.flatnonzero(np.diff(parallel.indptr) > 1)):
        parallel = rows_of(parallel, banks)
        for passed in screen.test([parallel @ each for each in effects], least):
            changers = equipment.taps.changers(branches[row_of(parallel, passed.number)[0]])
            yield from _taps(screen, [each for each in changers if each.column == "tap_pos"], True)
    if not (suspects := [passed.number for passed in screen.test(effects, least)]):
        return
    branches, shifts = branches[suspects], rows_of(effects[1], np.array(suspects))
    for _, of_one in groupby(sorted(equipment.taps.changers(branches), key=_WHOSE), _WHOSE):
        changers = [*of_one]
        for chosen in [[each] for each in changers] + [changers] * (len(changers) > 1):
            yield from _taps(screen, chosen)
    for passed in screen.test([shifts], penalty := screen.penalty + PRIORS.rare):
        table, element = equipment.of(branches[passed.number])
        if table == "trafo" and network.phases == 1:  # each sequence would turn its own way
            shift = WrongShift(base_penalty=penalty, table=table, element=element)
            yield passed.candidate(shift.with_parameters(passed.amounts))


def hints(screen: Screen) -> Iterator[Candidate]:
    """Yield the taps that stand out a little, which only many snapshots together can confirm."""
    if len(branches := screen.model.equipment.transformers):
        found = screen.test([_effects(screen, branches, _BY_RATIO)], PRIORS.remarkable**2)
        suspects = branches[[passed.number for passed in found]]
        for changer in screen.model.equipment.taps.changers(suspects) if len(suspects) else ():
            yield from _taps(screen, [changer])


def ratio_effects(screen: Screen, branches: Ints) -> sp.csr_array:
    """Return the effect of the log of the ratio, for those of these branches that have a tap."""
    equipment = screen.model.equipment
    firsts = [each.branches[0] for each in equipment.taps.changers(equipment.transformers)]
    return _effects(screen, branches[np.isin(branches, firsts)], _BY_RATIO)


def _effects(screen: Screen, branches: Ints, by: np.ndarray) -> sp.csr_array:
    network = screen.model.function.network
    by = by.repeat(network.phases, 0).repeat(network.phases, 1)
    return screen.of_admittances(branches[:, None], network.admittance[branches, None] * by)


def _taps(screen: Screen, changers: list[TapChanger], in_step: bool = False) -> Iterator[Candidate]:
    """Yield the best positions of these changers, if all of them move."""
    equipment, penalty = screen.model.equipment, screen.penalty + PRIORS.switch_or_tap
    effects, steps = [], []
    for changer in changers:
        present, up = changer.present, 1 if changer.present < changer.highest else -1
        here, there = (equipment.taps.admittance(changer, at) for at in (present, present + up))
        effects += [screen.of_admittances(changer.branches[None], _tangent(there, here)[None] / up)]
        steps += [float(np.abs(np.log(transfer(there) / transfer(here))).max())]
    if len(changers) < 1 + in_step or min(steps) == 0:
        return
    for passed in screen.test([summed(*effects)] if in_step else effects, screen.near(penalty)):
        taps, missed = [], 0.0
        for changer, amount, step in zip(changers, cycle(passed.amounts), steps):
            present, (table, element) = changer.present, equipment.of(changer.branches[0])
            moved = np.round(amount + TANGENT_SLACK * np.sign(amount) * (abs(amount) < 1))
            tap_pos = float(np.clip(present + moved, changer.lowest, changer.highest))
            if not 0 < abs(tap_pos - present) * step < _LARGEST_ERROR:
                return
            tap = WrongTap(
                base_penalty=penalty,
                table=table,
                element=element,
                column=changer.column,
                tap_pos=tap_pos,
                modelled=present,
                step=step,
            )
            taps.append(tap)
            missed = max(missed, abs((tap_pos - present) / amount - 1) - TANGENT_SLACK)
        found = (
            TapsTogether.of(taps, PRIORS.rarer_form * (not in_step)) if len(taps) > 1 else taps[0]
        )
        saving = passed.saving * (1 - missed**2)  # the best amount may lie between the positions
        yield passed._replace(saving=saving, is_linear=False).candidate(found)


def _factors(there: Complexes, here: Complexes) -> Complexes:
    is_there = np.abs(here) > 1e-9 * np.abs(here).max(initial=0.0)
    return np.divide(there, here, np.ones_like(here), where=is_there & (there != 0))


def _tangent(there: Complexes, here: Complexes) -> Complexes:
    """Return the change from one ratio's admittances to another's, as a tangent can absorb it."""
    return here * np.log(_factors(there, here))


def _as_tangent(change: Change, snapshot: Snapshot) -> Change | None:
    if not len(change.branches):
        return None
    here = snapshot.model.function.network.admittance[change.branches]
    return change._replace(admittance=here + _tangent(change.admittance, here))
