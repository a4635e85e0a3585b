"""A capacitor or a reactor in another state, at another step, or of another size."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..bad_data.snapshot import Change, Snapshot
from ..model.origin import Editor
from ..priors import PRIORS
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import Screen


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

    def variants(self, snapshot: Snapshot) -> list[Self]:
        shunts = snapshot.model.shunts
        return [
            self._with(step=step)
            for k in self.on(snapshot).shunts
            for step in (self.step - 1, self.step + 1)
            if 0 <= step <= shunts.max_step[k] and step != shunts.step[k]
        ]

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


def propose(screen: Screen) -> Iterator[Candidate]:
    shunts, of_size = screen.model.shunts, screen.penalty + PRIORS.free_value
    if not len(shunts.step):
        return
    for passed in screen.test([screen.of_shunt_steps], screen.near(screen.penalty)):
        k, passed = passed.number, passed._replace(is_linear=False)
        element, present, more = int(shunts.element[k]), shunts.step[k], passed.amounts[0]
        step = int(np.clip(np.round(present + more), 0, shunts.max_step[k]))
        saving = passed.saving * (1 - ((step - present) / more - 1) ** 2)
        if saving > screen.near(screen.penalty):
            wrong = WrongStep(
                base_penalty=screen.penalty, table="shunt", element=element, step=step
            )
            effect = passed.effect * (step - present) / more
            yield passed._replace(saving=saving, effect=effect).candidate(wrong)
        if passed.saving > of_size and abs(more) < present:
            resized = WrongSize(base_penalty=of_size, table="shunt", element=element)
            yield passed.candidate(resized.with_parameters(passed.amounts / present))
