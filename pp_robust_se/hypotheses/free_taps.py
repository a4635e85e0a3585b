"""Tap changers without telemetry, whose positions are estimated as a matter of course."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..bad_data.snapshot import Change, Snapshot
from ..model.equipment import TapChanger
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor
from .hypothesis import BranchError, Namer
from .offers import NOT_OFFERED, SOUND, Context, Mode, Offer
from .ratios import joint_ratios, ratio_change

_WIDEST = 0.2  # of the ratio: how far a tap may be from the model's, whatever its limits say


@dataclass(frozen=True, kw_only=True)
class FreeTap(BranchError):
    """A changer stands at `tap_pos`, which need not be a whole number. It is no error."""

    kind, is_model_error = "free_tap", False
    tap_pos: float

    @property
    def key(self) -> tuple:
        return self.kind, self.table, self.element

    def change(self, snapshot: Snapshot) -> Change:
        taps = snapshot.model.equipment.taps
        if not (changers := taps.changers(self.branches(snapshot))):
            return Change()
        ratios = taps.ratios(changers[0], np.array([self.tap_pos - changers[0].present]))
        return ratio_change(snapshot, changers[0].branches, ratios[0])

    def edit(self, net: Editor) -> None:
        net.enable_tap(self.table, self.element)
        net.set(self.table, self.element, "tap_pos", self.tap_pos)

    def words(self, name: Namer) -> None:
        return None


def offer(context: Context) -> Iterator[Offer]:
    """A changer has one column, which counts its steps from the model's position. It is free."""
    model, equipment = context.model, context.model.equipment
    if not len(equipment.free_taps):
        return
    changers = [c for c in equipment.taps.changers(equipment.free_taps) if c.column == "tap_pos"]
    if not (changers := [each for each in changers if _per_step(model, each).any()]):
        return

    def found(site: int, fitted: Floats) -> FreeTap:
        table, element = equipment.of(changers[site].branches[0])
        return FreeTap(
            table=table, element=element, tap_pos=_position(model, changers[site], *fitted)
        )

    per_step = [_per_step(model, each) for each in changers]
    steps = np.array([np.abs(each.steps).max() for each in changers])
    spread = np.minimum(steps, [_WIDEST / np.abs(each).max() for each in per_step])[:, None]
    yield Offer(
        model.function.network.ends[[each.branches[0] for each in changers], 0],
        [Mode(FreeTap.kind, 0.0, 0.0, spread, found, is_first=True)],
        on_parameters=joint_ratios(context, [each.branches for each in changers], per_step),
        sound=SOUND._replace(extra=NOT_OFFERED),
    )


def _per_step(model: MeteredNetwork, changer: TapChanger) -> Floats:
    """Return its branches × 3: the ratios that one step upwards stands for."""
    return changer.one_step * model.equipment.taps.ratios(changer, np.array([changer.one_step]))[0]


def _position(model: MeteredNetwork, changer: TapChanger, steps: float) -> float:
    """Return the position with the ratio of so many equal steps. Real steps differ a little."""
    if changer.is_tabular:
        near = np.clip(np.round(steps) + np.arange(-1, 2), *changer.steps).astype(int)
    else:
        near = steps * np.linspace(0.7, 1.4, 15) + np.linspace(-0.1, 0.1, 15) * np.sign(
            steps + 1e-12
        )
    one = _per_step(model, changer).ravel()
    ratios = model.equipment.taps.ratios(changer, near).reshape(len(near), -1)
    order = np.argsort(equal := ratios @ one / (one @ one))
    position = changer.present + float(np.interp(steps, equal[order], near[order]))
    return float(round(position)) if changer.is_tabular else position
