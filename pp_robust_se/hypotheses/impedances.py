"""A branch whose impedance is wrong, and lines whose conductors are all warmer than modelled."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data.snapshot import Change, Snapshot
from ..model.origin import Editor
from ..model.parameters import OfBranch, Parameters, varied
from ..priors import PRIORS
from .hypothesis import BranchError, Hypothesis, Namer, Together, Words
from .offers import Context, Mode, Offer, Suspects, group_of, where_offered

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


class WrongResistanceAndReactance(Together):
    """A line has the data of another conductor."""

    kind, can_pass = WrongImpedance.kind, False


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
        cause = "as at another temperature"
        if abs(self.parameters[0]) > PRIORS.remarkable * PRIORS.warm_lines:
            cause = "which no temperature explains. All powers or voltages may be wrong instead"
        statement = f"the readings fit the lines with {size}, {cause}"
        return Words("Check r_ohm_per_km of all lines", statement, f"the lines had {size}")

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": float(np.exp(self.parameters[0]))}


def offer(context: Context) -> Iterator[Offer]:
    """Every line and transformer may have a wrong length."""
    branches = np.flatnonzero(np.isin(context.model.equipment.table, _TABLES))
    offer = _offer_of(context, branches, {("length",): 0.0})
    yield offer._replace(branches=branches)


def offer_parts(context: Context, suspects: Suspects) -> Iterator[Offer]:
    """A suspect line may also have only a part of its data wrong."""
    lines = suspects.new[context.model.equipment.table[suspects.new] == "line"]
    has_charging = context.model.function.network.charging[lines].any(axis=(1, 2))
    with_charging = where_offered(has_charging, PRIORS.rarer_form)
    forms: dict[tuple[str, ...], Floats | float] = {
        ("impedance",): with_charging,  # without charging, that is the same as a wrong length
        ("charging",): with_charging,
        ("resistance",): PRIORS.rarer_form,
        ("reactance",): PRIORS.rarer_form,
        ("resistance", "reactance"): PRIORS.rarer_form,
    }
    yield _offer_of(context, lines, forms)._replace(among=len(suspects.now))


def offer_warm_lines(context: Context) -> Iterator[Offer]:
    lines = np.flatnonzero(context.model.equipment.table == "line")
    if len(lines) > 2 and context.model.function.network.phases == 1:
        resistances = context.parameters.of_branch(lines, OfBranch.RESISTANCE)
        mode = Mode("warm", context.cost + PRIORS.device, 0.0, PRIORS.warm_lines, _warm_lines)
        yield Offer(np.array([-1]), [mode], on_parameters=context.on_parameters(resistances[None]))


def _warm_lines(_: int, fitted: Floats) -> WarmLines:
    return WarmLines(parameters=(float(fitted[0]),))


def _offer_of(
    context: Context, branches: Ints, forms: dict[tuple[str, ...], Floats | float]
) -> Offer:
    """Return a site for each branch. It has a mode for each of these sets of parts, at this further
    cost, and a column for each part, which is the log of a factor on that part."""
    parts = [*dict.fromkeys(part for form in forms for part in form)]

    def wrong(form: tuple[str, ...], site: int, fitted: Floats) -> Hypothesis:
        table, element = context.model.equipment.of(branches[site])
        errors = [
            WrongImpedance(table=table, element=element, part=part, parameters=(size,))
            for part, size in zip(parts, fitted.tolist(), strict=True)
            if part in form
        ]
        return WrongResistanceAndReactance.of(errors) if len(errors) > 1 else errors[0]

    cost, modes = context.cost + PRIORS.free_value, []
    for form, extra in forms.items():
        spread = PRIORS.log_factor * np.isin(parts, form)
        modes += [Mode("impedance", cost, 0.0, spread, partial(wrong, form), extra)]
    columns = [
        np.column_stack([context.parameters.of_branch(branches, each) for each in _PARTS[part][0]])
        for part in parts
    ]
    nodes = context.model.function.network.ends[branches, 0]
    on_parameters = context.on_parameters(*columns)
    return Offer(nodes, modes, len(parts), on_parameters=on_parameters, groups=group_of(branches))


def _scaled(snapshot: Snapshot, branches: Ints, parts: list[OfBranch], log_factor: float) -> Change:
    values = np.zeros((len(branches), Parameters(snapshot.model).per_branch))
    values[:, parts] = log_factor
    admittance = varied(snapshot.model.function.network, branches, values)
    return Change(branches=branches, admittance=admittance, parameters=values)
