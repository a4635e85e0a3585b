"""A transformer's ratio: a tap changer in another position, or a wrong phase shift."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..findings import ModelError
from ..model.equipment import Equipment, TapChanger
from ..model.sequences import transfer
from ..settings import SETTINGS
from ..solver.sparse import rows_of
from .fault import Fault, Nominee
from .screen import Screen

_BY_RATIO = np.array([[-2, -1], [-1, 0]])  # the derivative of a two-port by the log of its ratio
_BY_SHIFT = np.array([[0, 1j], [-1j, 0]])


@dataclass(frozen=True, eq=False, kw_only=True)
class WrongTap(Fault):
    is_of_model = True
    changer: TapChanger
    equipment: Equipment
    tap_pos: float = np.nan
    size: float = 0.0  # the price of moving this far

    @property
    def identity(self) -> tuple:
        return *super().identity, self.changer.column

    def at(self, tap_pos: float) -> "WrongTap":
        changer, taps = self.changer, self.equipment.taps
        tap_pos = float(np.clip(tap_pos, changer.lowest, changer.highest))
        before, after = (taps.admittance(changer, at) for at in (changer.present, tap_pos))
        change = np.abs(np.log(transfer(after) / transfer(before))).max()
        size = float(change / SETTINGS.usual_tap_error) ** 2
        price = self.price - self.size + size
        return replace(self, admittance=after, tap_pos=tap_pos, size=size, price=price)

    def variants(self) -> list[Fault]:
        low, high, present = self.changer.lowest, self.changer.highest, self.changer.present
        near = self.tap_pos + np.array([-2, -1, 1, 2])
        return [self.at(pos) for pos in near if low <= pos <= high and pos != present]

    def as_model_error(self, x: Floats) -> ModelError:
        table, element = self.equipment.of(self.branches[0])
        name = "second tap changer's" if self.changer.column == "tap2_pos" else "tap"
        statement = (
            f"{table} {element} has {name} position {self.changer.present:g} in the model, "
            f"but the readings fit position {self.tap_pos:g}"
        )
        edit = (self.changer.column, self.tap_pos)
        action = f"Set {self.changer.column} to {self.tap_pos:g}"
        return ModelError("tap_position", action, statement, table, element, edit, self.tap_pos)


@dataclass(frozen=True, eq=False, kw_only=True)
class WrongShift(Fault):
    is_of_model = True
    element: int
    turn: float = 0.0  # radians

    def turned(self, turn: float) -> "WrongShift":
        admittance = self.admittance * np.exp(_BY_SHIFT * turn)
        return replace(self, admittance=admittance, turn=self.turn + turn)

    def moved(self, steps: float) -> Fault:
        return self.turned(SETTINGS.small_step * steps)

    def as_model_error(self, x: Floats) -> ModelError:
        degrees = float(np.degrees(np.angle(np.exp(1j * self.turn))))
        statement = f"the readings fit trafo {self.element} with a further shift of {degrees:.3g}°"
        action, edit = f"Add {degrees:.3g} to shift_degree", ("shift", degrees)
        return ModelError("phase_shift", action, statement, "trafo", self.element, edit)


def nominate(screen: Screen, flag_price: float) -> Iterator[Nominee]:
    """Any ratio is tested first, since asking pandapower for a tap's own takes far longer."""
    equipment, network = screen.model.equipment, screen.model.function.network
    if not len(branches := screen.among(equipment.transformers)):
        return
    effects = [_effects(screen, branches, by) for by in (_BY_RATIO, _BY_SHIFT)]
    price = flag_price + SETTINGS.tap_price
    suspects = [passed.number for passed in screen.test(effects, screen.near(price))]
    if not suspects:
        return
    branches, shifts = branches[suspects], rows_of(effects[1], np.array(suspects))
    for changer in equipment.taps.changers(branches):
        yield from _tap(screen, changer, price)
    price = flag_price + SETTINGS.phase_shift_price
    for passed in screen.test([shifts], price):
        branch = branches[[passed.number]]
        table, element = equipment.of(branch[0])
        if table == "trafo" and network.phases == 1:  # each sequence would turn its own way
            own = network.admittance[branch]
            fault = WrongShift(price=price, branches=branch, admittance=own, element=element)
            yield passed.nominee(fault.turned(passed.amounts[0]))


def hints(screen: Screen, flag_price: float) -> Iterator[Nominee]:
    """Taps that stand out a little, which only many snapshots together can confirm."""
    equipment = screen.model.equipment
    if len(branches := equipment.transformers):
        effects = _effects(screen, branches, _BY_RATIO)
        suspects = [passed.number for passed in screen.test([effects], SETTINGS.remarkable**2)]
        for changer in equipment.taps.changers(branches[suspects]) if suspects else ():
            yield from _tap(screen, changer, flag_price + SETTINGS.tap_price)


def tangent_to(there: Complexes, here: Complexes) -> Complexes:
    """The change from one ratio's admittances to another's, as far as a tangent can absorb it."""
    is_there = np.abs(here) > 1e-9 * np.abs(here).max(initial=0.0)
    return here * np.log(np.divide(there, here, np.ones_like(here), where=is_there & (there != 0)))


def _effects(screen: Screen, branches: Ints, by: np.ndarray) -> sp.csr_array:
    network = screen.model.function.network
    by = by.repeat(network.phases, 0).repeat(network.phases, 1)
    return screen.of_admittances(branches[:, None], network.admittance[branches, None] * by)


def _tap(screen: Screen, changer: TapChanger, price: float) -> Iterator[Nominee]:
    equipment, present = screen.model.equipment, changer.present
    step = 1 if present < changer.highest else -1
    here, there = (equipment.taps.admittance(changer, at) for at in (present, present + step))
    effect = screen.of_admittances(changer.branches[None], tangent_to(there, here)[None] / step)
    for passed in screen.test([effect], screen.near(price)):
        amount = passed.amounts[0]
        steps = np.round(amount + SETTINGS.forecast_slack * np.sign(amount) * (abs(amount) < 1))
        steps = np.clip(steps, changer.lowest - present, changer.highest - present)
        reach = abs(steps) * np.abs(np.log(transfer(there) / transfer(here))).max()
        if 0 < reach < SETTINGS.largest_tap_error:
            fault = WrongTap(
                price=price, branches=changer.branches, changer=changer, equipment=equipment
            )
            rounded = passed._replace(is_linear=False)
            yield rounded.nominee(fault.at(present + steps))
