"""The phases of all single-phase meters, assigned together.

The powers of a phase add up, and a customer's voltage follows that of its phase. So the residuals
are linear in the labels, and Σ r² is a quadratic form in them, which also adds up over snapshots.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask, draws, wrap_angle
from ..bad_data.snapshot import Snapshot
from ..model.metered_network import MeteredNetwork, Role, Scope
from ..model.origin import SinglePhaseMeters
from ..model.quantities import is_angle
from ..priors import PRIORS
from ..search.dense import DenseModel
from ..search.regions import Places
from ..search.sites import Sites
from ..solver.gain import Gain
from ..solver.residuals import Fit
from .hypothesis import Candidate, Together
from .phases import WrongPhase
from .screen import Screen

MOST_METERS = 1000  # the form is dense, and this is ten times what one transformer feeds
_LABEL_COST = 1e6  # more than any meter can gain by being on no phase
_MOST_RIVALS = 8
_SHARE_VARIANCE, _PINNED_SHARE = 1 / 3, 0.2  # of a meter's share on a phase: a priori, and a std
_RESTARTS = 10  # for few meters, whose powers can add up alike in several ways


@dataclass(frozen=True, kw_only=True)
class Relabelled(Together):
    """The single-phase meters are on these `phases`. The members are those that were not so."""

    kind, is_editable, remodels, stage = WrongPhase.kind, False, True, 0
    phases: tuple[int, ...]

    @property
    def key(self) -> tuple:
        return KEY

    @property
    def form(self) -> tuple:
        return self.phases

    @property
    def penalty(self) -> float:
        return sum(each.base_penalty for each in self.members)

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return model.origin.relabelled(np.array(self.phases))


KEY = (Relabelled.__name__,)


class LabelForm(NamedTuple):
    """Σ r² falls by 2·bᵀz − zᵀNz, where z has a 1 for the phase of each meter."""

    b: Floats
    normal: Floats

    def __add__(self, other: "LabelForm") -> "LabelForm":  # type: ignore[override]
        return LabelForm(self.b + other.b, self.normal + other.normal)

    def costs(self, phases: Ints, penalties: Floats) -> Floats:
        """Return meters × 3: the objective with each meter on each phase, less its present one."""
        chosen, size = 3 * np.arange(len(phases)) + phases, self.normal.diagonal().reshape(-1, 3)
        pull = (self.b - self.normal[chosen].sum(axis=0)).reshape(-1, 3)
        pull += self.normal[chosen[:, None], (chosen - phases)[:, None] + np.arange(3)]
        costs = size - 2 * pull + penalties
        return costs - costs.flat[chosen][:, None]

    def value(self, phases: Ints, penalties: Floats) -> float:
        chosen = 3 * np.arange(len(phases)) + phases
        return float(
            self.normal[np.ix_(chosen, chosen)].sum()
            - 2 * self.b[chosen].sum()
            + penalties.flat[chosen].sum()
        )

    def best(self, present: Ints, penalties: Floats, most: int = 2) -> list[Ints]:
        """Return the best labels that it finds, and then others that come near.

        It starts from the present ones, from the best shares of each phase, and then at random.
        """
        shares = np.linalg.solve(self.normal + PRIORS.least_cost * np.eye(len(self.b)), self.b)
        shares, count = shares.reshape(-1, 3), len(present)
        shares[np.arange(count), present] = 1 - shares.sum(axis=1)
        sites = _MeterSites.of(self, penalties)
        ends = dict[tuple, float]()
        random = np.random.default_rng(0)
        starts = [present, shares.argmax(axis=1)]
        for _ in range(2 + min(_RESTARTS, MOST_METERS // count)):
            if not starts:
                starts = [np.array(min(ends, key=ends.__getitem__))]
                starts[0][random.integers(count, size=4)] = random.integers(3, size=4)
            end = sites.searched(starts.pop())
            ends[(*end,)] = self.value(end, penalties)
        ranked = sorted(ends, key=ends.__getitem__)[:most]
        return [
            np.array(e) for e in ranked if ends[e] < ends[ranked[0]] + 2 * PRIORS.ambiguous_within
        ]


class _MeterSites(NamedTuple):
    """A form as a problem for the search: each meter is a site, with a mode for each phase.

    The sound mode puts a third of a meter on each phase. It may never be chosen, and is far cheaper
    than the others. So the search takes every label for an error that is worth a challenge, and
    tries each meter on another phase while the meters that it is coupled to may move.
    """

    sites: Sites
    model: DenseModel

    @classmethod
    def of(cls, form: LabelForm, penalties: Floats) -> "_MeterSites":
        count = len(penalties)
        means = np.tile(np.vstack([np.full(3, 1 / 3), np.eye(3)]).ravel(), count)
        costs = np.pad(penalties + _LABEL_COST, ((0, 0), (1, 0))).ravel()
        column, mode, at = (
            step * np.arange(size)
            for step, size in ((3, count + 1), (4, count + 1), (3, 4 * count))
        )
        no_group, one_family = np.full(count, -1), np.zeros(count, np.int64)
        sites = Sites(column, mode, at, means, np.zeros(len(means)), costs, no_group, one_family)
        return cls(sites, DenseModel(form.normal, form.b))

    def searched(self, phases: Ints) -> Ints:
        """Return the labels at which the search settles, if it starts from these."""
        sound = self.sites.sound
        places = Places.on(sp.csr_array((1, 1)), np.zeros(len(sound), np.int64))
        found = self.model.settle(self.sites, places, sound + 1 + phases, self.sites.cost > 0)
        return found.modes - sound - 1


def meters_of(model: MeteredNetwork) -> SinglePhaseMeters | None:
    meters = None if model.on_phases is None else model.origin.single_phase_meters
    return meters if meters and 0 < len(meters.first) <= MOST_METERS else None


def penalties_of(meters: SinglePhaseMeters, penalty: float) -> Floats:
    """Return meters × 3: what each label costs. Where none was recorded, all are free."""
    return penalty * ((np.arange(3) != meters.recorded[:, None]) & (meters.recorded[:, None] >= 0))


def effects_of(
    snapshot: Snapshot, fit: Fit, gain: Gain, meters: SinglePhaseMeters
) -> Iterator[Floats]:
    """Yield for each meter and phase what it adds to the residuals if the meter is really there."""
    model, problem, h = snapshot.model, fit.problem, fit.iterate.point.h
    assert model.on_phases is not None
    meter = np.where(problem.active[: len(model.source)], meters.of_reading[model.source], -1)
    sign = np.where(model.meters.load_sign < 0, -1.0, 1.0)
    is_known = np.isin(model.meters.scope, (Scope.VOLTAGE, Scope.BRANCH_END))
    for k in range(len(meters.first)):
        rows = np.flatnonzero(meter == k)
        for twins in model.on_phases[rows].T:
            effect, is_zero = np.zeros(len(h)), model.meters.role[twins] == Role.ZERO
            # A customer's power goes from its own row to the zero on the other phase.
            effect[rows[is_zero]] = problem.values[rows[is_zero]]
            effect[twins[is_zero]] = -(sign[twins] * sign[rows] * problem.values[rows])[is_zero]
            after = h  # and it takes its own voltage drop along
            if is_zero.any():
                after = h - problem.std * (gain.jacobian @ gain.fit(effect / problem.std))
            gaps = after[twins] - after[rows]
            gaps = np.where(is_angle(model.function.kind[rows]), wrap_angle(gaps), gaps)
            effect[rows] += gaps * is_known[rows]
            yield effect / problem.std


def form_of(effects: Iterator[Floats], gain: Gain, residual: Floats, rows: Ints) -> LabelForm:
    """Only the noisy `rows` count: the fit meets the exact ones whatever the labels."""
    root = np.sqrt(gain.weights[rows])
    left = np.array(
        [gain.unexplained(each, 1)[rows] * root if each.any() else 0 * root for each in effects]
    )
    return LabelForm(left @ (gain.unexplained(residual)[rows] * root), left @ left.T)


def plain_form(snapshot: Snapshot, fit: Fit, meters: SinglePhaseMeters) -> LabelForm:
    """Return the form with all readings in the fit, since wrong labels get many rejected."""
    problem, point = fit.problem, fit.iterate.point
    gain = problem.gain(point, 1.0 * problem.active) if fit.rejected.any() else fit.gain
    rows = np.flatnonzero(problem.noisy)
    return form_of(effects_of(snapshot, fit, gain, meters), gain, point.residual, rows)


def wrong_labels(model: MeteredNetwork, phases: Ints, penalty: float) -> list[WrongPhase]:
    """Return one error for each meter that is not on its recorded phase, or has none."""
    meters, found = model.origin.single_phase_meters, []
    for k in np.flatnonzero((phases != meters.recorded) & (model.row_of[meters.first] >= 0)):
        table, element, side = model.place_of(model.row_of[meters.first[k]])
        wrong = WrongPhase(
            base_penalty=penalty * (meters.recorded[k] >= 0),
            table=table,
            element=element,
            side=side,
            readings=tuple(np.flatnonzero(meters.of_reading == k).tolist()),
            moves=((int(meters.recorded[k]), int(phases[k])),),
        )
        found.append(wrong)
    return found


def propose(screen: Screen) -> Iterator[Candidate]:
    snapshot, fit = screen.snapshot, screen.fit
    if screen.has_failed or not screen.is_suspicious or not (meters := meters_of(screen.model)):
        return
    penalty = screen.base_penalty + PRIORS.wrong_phase
    scale = snapshot.noise.max() ** 2  # the noise may be nothing but wrong labels
    penalties, forms = penalties_of(meters, penalty) / scale, [plain_form(snapshot, fit, meters)]
    if fit.rejected.any():
        rows = np.flatnonzero(fit.problem.noisy)
        forms += [
            form_of(effects_of(snapshot, fit, screen.gain, meters), screen.gain, fit.residual, rows)
        ]
    for phases in (each for form in forms for each in form.best(meters.present, penalties)):
        members = wrong_labels(screen.model, phases, penalty)
        if (phases != meters.present).any():
            yield Candidate(Relabelled(members=(*members,), phases=(*phases.tolist(),)), np.inf)


def unsure_labels(snapshot: Snapshot, fit: Fit) -> Floats:
    """Return cases × rows: what the residuals gain under the labels that fit nearly as well, each
    times the root of its share. That is only asked where some labels are unknown or were wrong."""
    meters = meters_of(snapshot.model)
    if not meters or (meters.present == meters.recorded).all():
        return np.zeros((0, len(fit.rejected)))
    rows, residual = np.flatnonzero(fit.problem.noisy & ~fit.rejected), fit.residual * ~fit.rejected
    form = form_of(effects_of(snapshot, fit, fit.gain, meters), fit.gain, residual, rows)
    ends = form.best(meters.present, penalties_of(meters, PRIORS.ambiguous_within), _MOST_RIVALS)
    chosen = np.eye(3)[np.array(ends)].reshape(len(ends), -1) / np.sqrt(len(ends))
    chosen = np.vstack([chosen, _open_shares(form, np.repeat(meters.recorded < 0, 3))])
    effects = effects_of(snapshot, fit, fit.gain, meters)
    return sum(map(np.outer, chosen.T, effects), np.zeros((len(chosen), len(residual))))


def _open_shares(form: LabelForm, is_unknown: Mask) -> Floats:
    """Return cases × labels, with draws of the shares that the readings leave open.

    Where no phases were recorded, far more sets of labels fit than a search can list. So those
    labels are taken as shares of a meter, and any that is not pinned down varies with the others.
    """
    shares, own = np.zeros((_MOST_RIVALS, len(is_unknown))), np.flatnonzero(is_unknown)
    precision = form.normal + np.eye(len(is_unknown)) / _SHARE_VARIANCE
    own = own[np.linalg.inv(precision[np.ix_(own, own)]).diagonal() > _PINNED_SHARE**2]
    root = np.linalg.cholesky(np.linalg.inv(precision[np.ix_(own, own)]))
    shares[:, own] = draws(_MOST_RIVALS, len(own)) @ root.T / np.sqrt(_MOST_RIVALS)
    return shares
