"""A branch whose impedance is wrong, and lines whose conductors are all warmer than modelled."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data.snapshot import Change, Snapshot
from ..model.origin import Editor
from ..model.parameters import OfBranch, Parameters, varied
from ..priors import PRIORS
from .hypothesis import BranchError, Hypothesis, Namer, Words
from .offers import Context, Mode, Offer, Suspects

LARGEST_FACTOR = 12.0  # on an impedance: a slipped decimal point
_TABLES = ("line", "trafo", "impedance")

# What a factor may be on: the parameters that it moves, and what a message calls that.
_PARTS = {
    "length": ([OfBranch.LENGTH], "impedance"),
    "impedance": ([OfBranch.RESISTANCE, OfBranch.REACTANCE], "impedance"),
    "resistance": ([OfBranch.RESISTANCE], "resistance"),
    "reactance": ([OfBranch.REACTANCE], "reactance"),
    "charging": ([OfBranch.CHARGING], "charging"),
}


@dataclass(frozen=True, kw_only=True)
class WrongImpedance(BranchError):
    """One `part` of a branch's data has a factor, whose log is its parameter.

    A wrong length also scales a line's charging, and wrong data for each km do not. A series
    capacitor changes the reactance alone.
    """

    kind, can_pass, spreads = "impedance", False, (PRIORS.log_factor,)
    part: str = "length"

    def change(self, snapshot: Snapshot) -> Change:
        return _scaled(snapshot, self.branches(snapshot), _PARTS[self.part][0], self.parameters[0])

    def edit(self, net: Editor) -> None:
        net.scale_branch(self.table, self.element, self.part, self.sizes["factor"])

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        size = f"{self.sizes['factor']:.3g} times its {_PARTS[self.part][1]}"
        statement = f"the readings fit {subject} with {size}"
        return Words(f"Correct the data of {subject}", statement, f"{subject} had {size}")

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": float(np.exp(self.parameters[0]))}


class WarmLines(Hypothesis):
    """The resistance of every line has one factor, whose log is its parameter."""

    kind, is_editable, spreads = "line_temperature", True, (PRIORS.warm_lines,)

    def change(self, snapshot: Snapshot) -> Change:
        lines = np.flatnonzero(snapshot.model.equipment.table == "line")
        return _scaled(snapshot, lines, [OfBranch.RESISTANCE], self.parameters[0])

    def edit(self, net: Editor) -> None:
        net.scale_resistances(self.sizes["factor"])

    def words(self, name: Namer) -> Words:
        size = f"{self.sizes['factor']:.3g} times their resistance"
        statement = f"the readings fit the lines with {size}, as at another temperature"
        return Words("Check r_ohm_per_km of all lines", statement, f"the lines had {size}")

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": float(np.exp(self.parameters[0]))}


def offer(context: Context) -> Iterator[Offer]:
    """Every line and transformer may have a wrong length."""
    branches = np.flatnonzero(np.isin(context.model.equipment.table, _TABLES))
    yield _offer_of(context, branches, "length", 0.0)._replace(branches=branches)


def offer_parts(context: Context, suspects: Suspects) -> Iterator[Offer]:
    """A suspect line may also have only a part of its data wrong."""
    lines = suspects.new[context.model.equipment.table[suspects.new] == "line"]
    has_charging = context.model.function.network.charging[lines].any(axis=(1, 2))
    for part in ("impedance", "resistance", "reactance", "charging"):
        chosen = lines[has_charging] if part in ("impedance", "charging") else lines
        yield _offer_of(context, chosen, part, PRIORS.rarer_form)._replace(among=len(suspects.now))


def offer_warm_lines(context: Context) -> Iterator[Offer]:
    lines = np.flatnonzero(context.model.equipment.table == "line")
    if len(lines) > 2 and context.model.function.network.phases == 1:
        resistances = context.parameters.of_branch(lines, OfBranch.RESISTANCE)
        mode = Mode("warm", context.cost + PRIORS.device, 0.0, PRIORS.warm_lines, _warm_lines)
        yield Offer(np.array([-1]), [mode], on_parameters=context.on_parameters(resistances[None]))


def _warm_lines(_: int, fitted: Floats) -> WarmLines:
    return WarmLines(parameters=(float(fitted[0]),))


def _offer_of(context: Context, branches: Ints, part: str, surcharge: float) -> Offer:
    """Return a site for each branch, whose one column is the log of a factor on this part."""

    def wrong(site: int, fitted: Floats) -> WrongImpedance:
        table, element = context.model.equipment.of(branches[site])
        return WrongImpedance(
            table=table, element=element, part=part, parameters=(float(fitted[0]),)
        )

    mode = Mode(
        "impedance", context.cost + PRIORS.free_value + surcharge, 0.0, PRIORS.log_factor, wrong
    )
    own = [context.parameters.of_branch(branches, which) for which in _PARTS[part][0]]
    nodes = context.model.function.network.ends[branches, 0]
    return Offer(nodes, [mode], on_parameters=context.on_parameters(np.column_stack(own)))


def _scaled(snapshot: Snapshot, branches: Ints, parts: list[OfBranch], log_factor: float) -> Change:
    values = np.zeros((len(branches), Parameters(snapshot.model).per_branch))
    values[:, parts] = log_factor
    admittance = varied(snapshot.model.function.network, branches, values)
    return Change(branches=branches, admittance=admittance, parameters=values)
