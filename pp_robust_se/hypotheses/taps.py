"""A transformer's ratio: a tap changer in another position, or a wrong phase shift."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..arrays import Floats, Ints, wrap_angle
from ..bad_data.snapshot import Change, Snapshot
from ..model.equipment import TapChanger
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor
from ..priors import PRIORS
from ..solver.sparse import starts_of
from .hypothesis import BranchError, Hypothesis, Namer, Together, Words
from .offers import Context, Mode, Offer, Suspects, padded, where_offered
from .ratios import joint_ratios, ratio_change, ratio_columns

_BY_SHIFT = np.array([[0, 1j], [-1j, 0]])  # the derivative of a two-port's log by its phase shift
_LARGEST_ERROR = 0.4  # of the ratio or in radians: from one end stop to the other
_MOST_STEPS = 32  # by which a position may be wrong


@dataclass(frozen=True, kw_only=True)
class WrongTap(BranchError):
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


class IgnoredTap(BranchError):
    """A changer has no type, so the model ignores its position. The real transformer does not."""

    kind, can_pass = WrongTap.kind, False

    def change(self, snapshot: Snapshot) -> Change:
        found = snapshot.model.equipment.taps.ignored(self.branches(snapshot))
        return ratio_change(snapshot, *found[0]) if found else Change()

    def edit(self, net: Editor) -> None:
        net.enable_tap(self.table, self.element)

    def words(self, name: Namer) -> Words:
        statement = (
            f"the tap_pos of {name(self.table, self.element)} has no effect while its "
            "tap_changer_type is blank, but the readings fit that position"
        )
        return Words('Set tap_changer_type to "Ratio"', statement)


class WrongShift(BranchError):
    """A transformer turns the phase further than the model says, by its parameter in radians."""

    kind, can_pass, spreads = "phase_shift", False, (np.pi,)

    @property
    def blamed(self) -> tuple[tuple[str, int], ...]:
        return ((self.table, self.element),)

    def change(self, snapshot: Snapshot) -> Change:
        branches = self.branches(snapshot)
        given = snapshot.model.function.network.admittance[branches]
        return Change(branches=branches, admittance=given * np.exp(_BY_SHIFT * self.parameters[0]))

    def edit(self, net: Editor) -> None:
        net.add(self.table, self.element, "shift_degree", self._degrees)

    def words(self, name: Namer) -> Words:
        subject, shift = name(self.table, self.element), f"a further shift of {self._degrees:.3g}°"
        action = f"Add {self._degrees:.3g} to shift_degree"
        return Words(action, f"the readings fit {subject} with {shift}", f"{subject} had {shift}")

    @property
    def _degrees(self) -> float:
        return float(np.degrees(wrap_angle(np.array(self.parameters)))[0])


def offer(context: Context, suspects: Suspects) -> Iterator[Offer]:
    """A changer is a site with a mode for each position. So are parallel ones that move in step.

    Each of their windings has three columns: the magnitude of a ratio at each side, and its angle.
    """
    model, network = context.model, context.model.function.network
    if not (movers := _movers(context, suspects)):
        return
    widths = 3 * np.array([len(changers[0].branches) for changers in movers])

    def moved(steps: int, site: int, _: Floats) -> Hypothesis:
        taps = [_wrong_tap(context.model, each, steps) for each in movers[site]]
        return TapsTogether.of(taps) if len(taps) > 1 else taps[0]

    starts, every = starts_of(widths), np.setdiff1d(np.arange(-_MOST_STEPS, _MOST_STEPS + 1), 0)
    means = np.zeros((len(every), starts[-1]))
    is_possible = np.zeros((len(every), len(movers)), bool)
    for k, changers in enumerate(movers):
        lowest, highest = np.transpose(
            [(c.lowest - c.present, c.highest - c.present) for c in changers]
        )
        own = np.flatnonzero((every >= lowest.max()) & (every <= highest.min()))
        ratios = model.equipment.taps.ratios(changers[0], every[own])
        means[own, starts[k] : starts[k + 1]] = ratios.reshape(len(own), widths[k])
        is_possible[own, k] = np.abs(ratios).max(axis=(1, 2)) < _LARGEST_ERROR

    # A larger error is rarer.
    cost = context.cost + PRIORS.switch_or_tap
    modes = [
        Mode(
            "tap",
            cost + 2 * np.log(abs(steps)),
            mean,
            0.0,
            partial(moved, steps),
            where_offered(can),
        )
        for steps, mean, can in zip(every.tolist(), means, is_possible, strict=True)
        if can.any()
    ]
    windings = [zip(*(each.branches for each in changers), strict=True) for changers in movers]
    branches = padded([together for of_one in windings for together in of_one])
    columns = ratio_columns(context, branches)
    nodes = network.ends[[changers[0].branches[0] for changers in movers], 0]
    among = len(model.equipment.transformers)
    yield Offer(nodes, modes, widths, on_parameters=context.on_parameters(*columns), among=among)


def offer_ignored(context: Context, suspects: Suspects) -> Iterator[Offer]:
    """Parallel transformers whose positions are ignored are one site, in which they take effect."""
    equipment, ends = context.model.equipment, context.model.function.network.ends
    transformers, parallel = equipment.transformers, defaultdict(list)
    is_near, was_near = (
        np.isin(ends[transformers], ends[each]).all(axis=1)
        for each in (suspects.now, suspects.before)
    )
    if not len(new := transformers[is_near & ~was_near]):
        return
    for branches, ratios in equipment.taps.ignored(new):
        parallel[*ends[branches].ravel()].append((branches, ratios))
    if not (sets := [*parallel.values()]):
        return

    def enabled(site: int, _: Floats) -> Hypothesis:
        owners = (equipment.of(branches[0]) for branches, _ in sets[site])
        taps = [IgnoredTap(table=table, element=element) for table, element in owners]
        return TapsTogether.of(taps) if len(taps) > 1 else taps[0]

    together = [np.concatenate([each[0] for each in one]) for one in sets]
    columns = joint_ratios(context, together, [each[1] for one in sets for each in one])
    mode = Mode("ignored tap", context.cost + PRIORS.open_point, 1.0, 0.0, enabled)
    yield Offer(ends[[each[0] for each in together], 0], [mode], on_parameters=columns)


def offer_shifts(context: Context, suspects: Suspects) -> Iterator[Offer]:
    """With three phases there is none, since each sequence would turn its own way."""
    equipment, network = context.model.equipment, context.model.function.network
    branches = suspects.new[(equipment.table[suspects.new] == "trafo") & (network.phases == 1)]

    def shifted(site: int, fitted: Floats) -> WrongShift:
        table, element = equipment.of(branches[site])
        return WrongShift(table=table, element=element, parameters=(-float(fitted[0]),))

    mode = Mode("shift", context.cost + PRIORS.free_value, 0.0, PRIORS.shift_error, shifted)
    columns = context.on_parameters(context.parameters.angle(network.end_numbers[branches, 0]))
    among = len(equipment.transformers)
    yield Offer(network.ends[branches, 0], [mode], on_parameters=columns, among=among)


def _movers(context: Context, suspects: Suspects) -> list[list[TapChanger]]:
    """Return each changer that has just become suspect, and each such set of like parallel ones."""
    equipment, ends = context.model.equipment, context.model.function.network.ends
    transformers = equipment.transformers
    is_near = np.isin(ends[transformers], ends[suspects.new]).all(axis=1)
    if not is_near.any():
        return []
    parallel = defaultdict(list)
    for changer in equipment.taps.changers(transformers[is_near]):
        if (step := _step_of(context.model, changer)) > 0:
            parallel[changer.column, round(step, 3), *ends[changer.branches].ravel()].append(
                changer
            )
    movers = [[changer] for changers in parallel.values() for changer in changers]
    movers += [changers for changers in parallel.values() if len(changers) > 1]

    def is_new(changers: list[TapChanger]) -> bool:
        branches: Ints = np.concatenate([each.branches for each in changers])
        return bool(suspects.now[branches].any() and not suspects.before[branches].any())

    return [changers for changers in movers if is_new(changers)]


def _wrong_tap(model: MeteredNetwork, changer: TapChanger, steps: int) -> WrongTap:
    table, element = model.equipment.of(changer.branches[0])
    return WrongTap(
        table=table,
        element=element,
        column=changer.column,
        tap_pos=changer.present + steps,
        modelled=changer.present,
        step=_step_of(model, changer),
    )


def _step_of(model: MeteredNetwork, changer: TapChanger) -> float:
    """Return how far one step moves the log of the ratio."""
    ratios = model.equipment.taps.ratios(changer, np.array([changer.one_step]))
    return float(np.linalg.norm(ratios, axis=2).max())
