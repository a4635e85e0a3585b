"""A capacitor or a reactor in another state, at another step, or of another size."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats
from ..bad_data.snapshot import Change, Snapshot
from ..model.origin import Editor
from ..priors import PRIORS
from .hypothesis import Hypothesis, Namer, Words
from .offers import Context, Mode, Offer, where_offered

_MOST_STEPS = 16  # that a shunt may have in, for each step to be a mode


class OfShunt(Hypothesis):
    kind, is_editable = "shunt", True

    def _at_steps(self, snapshot: Snapshot, steps: float | None, factor: float = 1.0) -> Change:
        shunts = snapshot.model.shunts
        chosen = np.flatnonzero(shunts.element == self.element)
        steps_in = shunts.step[chosen] if steps is None else np.full(len(chosen), steps)
        return Change(shunts=chosen, steps=factor * steps_in)


@dataclass(frozen=True, kw_only=True)
class WrongStep(OfShunt):
    """A shunt has so many steps in. With none, it is switched off."""

    step: int

    @property
    def form(self) -> Hashable:
        return self.step

    def change(self, snapshot: Snapshot) -> Change:
        return self._at_steps(snapshot, self.step)

    def edit(self, net: Editor) -> None:
        net.set("shunt", self.element, "in_service", self.step > 0)
        if self.step:
            net.set("shunt", self.element, "step", self.step)

    def words(self, name: Namer) -> Words:
        subject = name("shunt", self.element)
        state = f"in service at step {self.step}" if self.step else "switched off"
        action = f"Set {subject} {state}" if self.step else f"Switch {subject} off"
        return Words(action, f"the readings fit {subject} {state}", f"{subject} was {state}")

    @property
    def sizes(self) -> dict[str, float]:
        return {"tap_pos": self.step}


class WrongSize(OfShunt):
    """A shunt's power is larger by the share in its parameter, as when some cans have failed."""

    can_pass, spreads = False, (PRIORS.shunt_error,)

    def change(self, snapshot: Snapshot) -> Change:
        return self._at_steps(snapshot, None, self.sizes["factor"])

    def edit(self, net: Editor) -> None:
        for column in ("p_mw", "q_mvar"):
            net.scale("shunt", self.element, column, self.sizes["factor"])

    def words(self, name: Namer) -> Words:
        subject, size = name("shunt", self.element), f"{self.sizes['factor']:.3g} times its power"
        statement = f"the readings fit {subject} with {size}"
        return Words(f"Correct the data of {subject}", statement, f"{subject} had {size}")

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": 1 + self.parameters[0]}


def offer(context: Context) -> Iterator[Offer]:
    """A shunt has one column, which counts the steps that it has in beyond those of the model."""
    shunts = context.model.shunts
    if not len(shunts.step):
        return

    def at_step(step: int, site: int, _: Floats) -> WrongStep:
        return WrongStep(table="shunt", element=int(shunts.element[site]), step=step)

    def resized(site: int, fitted: Floats) -> WrongSize:
        share = float(fitted[0] / shunts.step[site])
        return WrongSize(table="shunt", element=int(shunts.element[site]), parameters=(share,))

    spread, is_on = PRIORS.shunt_error * shunts.step[:, None], where_offered(shunts.step != 0)
    modes = [Mode("shunt size", context.cost + PRIORS.free_value, 0.0, spread, resized, is_on)]
    for step in range(int(min(shunts.max_step.max(), _MOST_STEPS)) + 1):
        is_possible = where_offered((step <= shunts.max_step) & (step != shunts.step))
        more, cost = step - shunts.step[:, None], context.cost
        modes += [Mode("shunt step", cost, more, 0.0, partial(at_step, step), is_possible)]
    columns = context.on_parameters(context.parameters.steps(np.arange(len(shunts.step))))
    yield Offer(shunts.nodes[:, 0], modes, on_parameters=columns)
