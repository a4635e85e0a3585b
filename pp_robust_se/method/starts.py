"""Where the search starts. The objective has local minima, so a hard snapshot gets several starts.

The first is always the paper's programme. Each further one is tried only where it may help.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask, draws
from ..bad_data.causes import REVERSED, causes
from ..bad_data.noise import rough_noise
from ..bad_data.snapshot import Snapshot
from ..hypotheses.catalogue import Catalogue
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.impedances import WrongImpedance
from ..hypotheses.offers import Context
from ..hypotheses.ratios import ANY_RATIO
from ..hypotheses.readings import gross_size
from ..hypotheses.tolerance import Tolerance
from ..metering.uniqueness import is_unambiguous
from ..model.currents import is_lone
from ..model.metered_network import Role, Scope
from ..model.quantities import Kind
from ..priors import PRIORS
from ..search.rivals import WINDOW
from ..solver import least_squares
from ..solver.problem import Iterate
from ..solver.sparse import owners, row_of
from .agreement import branches_whose_meters_agree, idle_branches_near_errors
from .explanation import Explanation, corrected
from .learning import Learner, may_have_tolerance
from .loop import settle
from .memory import Memory
from .objective import objective, trace
from .programme import Programme
from .status import is_suspicious
from .task import Task

_LEAD = 1.0  # that a later start needs; among equal states, the first is the likeliest
_FEW_ERRORS = 15  # at the declared noise; more cost more than the noise does, unless they smear
_CLEAR_NOISE = 1.6  # times std_dev; gross errors alone can make the programme show up to that
_CLEAR_ERROR = 50.0  # the misfit that it explains; a slighter one may come and go with the noise
_FAR = 0.05  # radians or pu, by which a rival moves a state
_RIVALS_LOOKED_AT = 3
_RESTARTS = 4  # where the state rests on ammeters; each takes as long as the first solution
_ANNEALING = (30.0, 5.0)  # factors on the ammeters' std_dev, in turn

Found = Iterator[tuple[str, Explanation]]


def explain(
    task: Task,
    snapshot: Snapshot,
    hypotheses: tuple[Hypothesis, ...],
    threshold: float,
    warm_start: Floats | None = None,
    bar: float = np.inf,
) -> Explanation | None:
    """Return the best explanation of a snapshot, whose model these hypotheses have made.

    A failure is in its status. A `warm_start` is the state of a like snapshot, and serves only if
    the result is unique. If the programme's misfit is above `bar`, the result is None at once.
    """
    if task.options.algorithm.startswith("wls"):
        nothing = np.zeros(len(snapshot.readings), bool)
        fit = least_squares.fit(snapshot.problem, snapshot.start, nothing, *task.options.limits)
        return Explanation(task.options, hypotheses, snapshot, fit, threshold)
    starts = _Starts(task, snapshot, hypotheses, threshold)
    if starts.approach(warm_start) > bar:
        return None
    best = starts.first()
    if warm_start is not None and not is_unique(best):
        starts.approach()
        best = starts.first()
    trace("the programme, then the search", best)
    if _is_familiar(best, task.memory):
        return best
    for start in (
        starts.afresh,
        starts.unbalanced,
        *[starts.agreeing_meters] * 2,
        starts.far_rival,
        starts.forecasts,
        starts.least_squares,
        *[starts.other_directions] * _RESTARTS,
        starts.at_declared_noise,
        starts.tolerance,
    ):
        for step, other in () if task.effort.is_spent else start(best):
            trace(step, other)
            is_admitted = all(map(task.admits, other.error_at.values()))
            best = other if is_admitted and objective(other) < objective(best) - _LEAD else best
    return starts.with_optimum(best)


def is_unique(explanation: Explanation) -> bool:
    """Return whether no other state fits the kept readings, and most readings fit as declared."""
    fit, snapshot = explanation.fit, explanation.snapshot
    is_sound = snapshot.noise.max() == 1 and 5 * fit.rejections < snapshot.readings.sum()
    return bool(is_sound and fit.iterate.converged and is_unambiguous(explanation.model, fit))


def _is_familiar(found: Explanation, memory: Memory) -> bool:
    """Return whether a snapshot has no clear error but those before it, and lone bad readings.

    The further starts have had their turn on those errors, and need not have it again.
    """
    if memory.noise is None or objective(found) == np.inf:
        return False
    assert found.settled is not None
    fit, sites, rivals, *_ = found.settled
    takes_back = np.flatnonzero(
        (np.diff(rivals.modes.indptr) == 1) & (rivals.misfit > _CLEAR_ERROR)
    )
    new = np.unique(sites.site_of(rivals.modes.indices[rivals.modes.indptr[takes_back]]))
    new = new[~np.isin(fit.modes[new], fit.catalogue.lasting)]
    is_noisier = (found.snapshot.noise > _CLEAR_NOISE * memory.noise).any()
    if is_noisier or (fit.catalogue.row_of_site[new] < 0).any():
        return False
    nodes, adjacency = fit.catalogue.places.of_site[new], found.model.function.network.adjacency
    count = np.bincount(nodes, minlength=adjacency.shape[0])
    are_apart = ((count + adjacency @ count)[nodes] == 1).all()
    return not len(new) or bool(are_apart and is_unambiguous(found.model, found.fit))


class _Starts:
    """Each further start yields nothing where it could not improve on the `best` so far."""

    def __init__(
        self, task: Task, snapshot: Snapshot, hypotheses: tuple[Hypothesis, ...], threshold: float
    ) -> None:
        self._task, self._snapshot, self._options = task, snapshot, task.options
        self._hypotheses, self._threshold = hypotheses, threshold
        self._programme, self._restarts = Programme(snapshot, task.options, threshold), 0
        self._trusted = np.zeros(0, np.int64)  # the branches whose meters have had their start

    def approach(self, warm_start: Floats | None = None) -> float:
        """Run the programme, and return its misfit. That grows only slowly with a gross error."""
        start = self._snapshot.start
        if warm_start is not None:
            start = np.where(self._snapshot.problem.pinned, start, warm_start)
        self._rough = self._programme.approach(start, is_warm=warm_start is not None)
        residual = self._rough.point.residual[self._snapshot.problem.noisy]
        dead = self._snapshot.live_on_dead(self._threshold)
        on_dead = self._snapshot.values[dead] / self._snapshot.model.dead_std[dead]
        self._at_start = float(2 * np.log1p(np.append(residual, on_dead) ** 2 / 2).sum())
        return self._at_start

    def first(self) -> Explanation:
        return self._searched(self._rough, self._programme.balance, recalls=True)

    def afresh(self, best: Explanation) -> Found:
        """An error that has gone, such as an open line that is closed again, may be too far from
        the new state for a tangent to take it back."""
        if any(each.is_chosen and each.address for each in self._task.memory.opinions):
            yield "without the last errors", self._searched(self._rough, self._programme.balance)

    def at_declared_noise(self, best: Explanation) -> Found:
        """On few meters, errors can smear into what looks like noise. Where that noise is real,
        the errors in its place are so many that they would take very long to settle."""
        assert best.settled is not None
        fit, noise = best.settled.fit, best.snapshot.noise.max()
        if noise == 1 or not np.isfinite(fit.x).all():
            return
        beyond = fit.normalised * fit.snapshot.noise_by_row > self._threshold
        errors = np.count_nonzero(beyond & fit.snapshot.readings)
        may_smear = best.fit.problem.is_thin or noise > 3
        may_pay = may_smear and errors * self._threshold**2 < objective(best)
        one_explains_much = -best.settled.rivals.misfit.min(initial=0.0) > best.fit.squares / 3
        if errors < _FEW_ERRORS or may_pay or one_explains_much:
            catalogue = fit.catalogue.under(replace(fit.catalogue.context, snapshot=self._snapshot))
            other = self._settled(catalogue, fit.modes, fit.x, self._hypotheses, 0, learns=False)
            yield "the declared noise", other

    def unbalanced(self, best: Explanation) -> Found:
        """Two reversed readings can agree, and outvote a third that balancing has scaled down. The
        fit then is too far off for a tangent. It is tried where most bad readings are reversed."""
        found = causes(best.model, best.fit)[best.fit.rejected]
        if len(found) > _FEW_ERRORS and np.mean(found == REVERSED) > 0.5:
            rough = self._programme.approach(self._snapshot.start, is_balanced=False)
            yield "the programme without balancing", self._searched(rough, 1.0)

    def agreeing_meters(self, best: Explanation) -> Found:
        """Readings that are off but agree with each other may be right, and the network wrong. A
        flow that follows a wrong network can be too far off for a tangent to show that. So the
        search goes on with those readings taken as sound, and a free ratio on their branches. It
        does the same for a branch that reads zero beside other errors, and may have tripped."""
        assert best.settled is not None
        fit, catalogue = best.settled.fit, best.settled.fit.catalogue
        branches = np.append(branches_whose_meters_agree(best), idle_branches_near_errors(best))
        branches = np.setdiff1d(branches, self._trusted)
        if not len(branches) or not len(ratios := catalogue.modes_at(branches, ANY_RATIO)):
            return
        self._trusted = np.append(self._trusted, branches)
        function, sites, row = best.model.function, catalogue.sites, catalogue.row_of_site
        is_there = np.isin(catalogue.places.of_site, function.network.ends[branches])
        is_there &= ~np.append(fit.snapshot.prior.impossible, False)[row]
        modes = np.where(is_there, sites.sound, fit.modes)
        modes[sites.site_of(ratios)] = ratios
        is_ammeter = np.append(function.reads[Kind.I], False)[row]
        modes[is_ammeter] = fit.modes[is_ammeter]  # they join once the flow has turned
        yield "meters that agree", self._settled(catalogue, modes, fit.x, best.remodelling, 0)

    def far_rival(self, best: Explanation) -> Found:
        """A tangent underrates a rival whose state is far away, so the closest call gets a fit."""
        assert best.settled is not None
        fit, sites, rivals, *_ = best.settled
        is_named, owner = fit.catalogue.has_name, owners(rivals.modes.indptr)
        new = rivals.modes.indices
        renames = np.unique(owner[is_named[new] | is_named[fit.modes[sites.site_of(new)]]])
        renames = renames[
            (np.diff(rivals.modes.indptr) > 1)[renames] & (rivals.rise[renames] < WINDOW)
        ]
        for k in renames[np.argsort(rivals.rise[renames], kind="stable")][:_RIVALS_LOOKED_AT]:
            step = -fit.gain.fit(rivals.shifts[[k]].toarray()[0] @ fit.effects)[: len(fit.x)]
            if np.abs(step).max() > _FAR and fit.iterate.converged:
                modes, changed = fit.modes.copy(), row_of(rivals.modes, k)[0]
                modes[sites.site_of(changed)] = changed
                x = fit.x + best.model.function.longest_step(fit.x, step) * step
                yield "a far rival", self._settled(fit.catalogue, modes, x, best.remodelling, 0)
                return

    def forecasts(self, best: Explanation) -> Found:
        """Where meters and forecasts disagree, a fit that has followed the wrong side is too far
        off for a tangent. So the feeder heads are left out, and then the common errors."""
        snapshot, meters = self._snapshot, self._snapshot.model.meters
        heads = snapshot.readings & (meters.scope == Scope.BRANCH_END)
        sides = {"the forecasts": heads, "the feeder heads": meters.role == Role.COMMON}
        assert best.settled is not None
        is_due = snapshot.pseudo.any() and (is_suspicious(best) or best.settled.fit.doubted.any())
        for step, rows in sides.items() if is_due else ():
            start = least_squares.fit(snapshot.problem, snapshot.start, rows, *self._options.limits)
            yield step, self._searched(start.iterate, rows / np.sqrt(np.abs(start.variance) + 1e-9))

    def least_squares(self, best: Explanation) -> Found:
        """Where the readings fit several states, the programme may head for a poor one, or none."""
        is_doubtful = is_suspicious(best) and not is_unambiguous(best.model, best.fit)
        if is_doubtful or objective(best) == np.inf:
            snapshot = self._snapshot
            left_out = snapshot.readings & snapshot.prior.impossible
            plain = least_squares.fit(
                snapshot.problem, snapshot.start, left_out, *self._options.limits
            )
            if plain.iterate.converged and plain.squares < objective(best):
                yield "plain least squares", self._searched(plain.iterate, 0.0)

    def other_directions(self, best: Explanation) -> Found:
        """An ammeter fits a flow in either direction, so the objective has a minimum for each
        choice of those. While the ammeters are vague, the other readings can turn a flow round."""
        snapshot, problem = self._snapshot, self._snapshot.problem
        has_failed = objective(best) == np.inf and np.isfinite(best.x).all()
        is_due = self._options.refines and snapshot.model.function.has_currents
        if not is_due or self._restarts >= _RESTARTS or not (has_failed or is_suspicious(best)):
            return
        ammeters = problem.noisy & is_lone(snapshot.model, problem.active)
        of_all = replace(best.fit, rejected=np.zeros_like(best.fit.rejected))
        if not ammeters.any() or is_unambiguous(best.model, of_all):
            return
        # The first begins at the best state, and the second turns only the currents around its
        # errors. The others get noise, which moves the state most where it is vague.
        x = best.x
        if self._restarts == 1 and best.error_at:
            ammeters &= _rows_near_errors(best)[: len(ammeters)]
        elif self._restarts > 0:
            noise = _ANNEALING[0] * draws(_RESTARTS, len(best.fit.rejected))[self._restarts]
            step = best.fit.gain.fit(noise)
            x = x + best.model.function.longest_step(x, step) * step
        x = x[: len(snapshot.start)]
        tolerance, steps = self._options.limits
        for factor in _ANNEALING:
            vague = replace(problem, std=problem.std * np.where(ammeters, factor, 1.0))
            left_out = snapshot.readings & snapshot.prior.impossible
            x = least_squares.fit(vague, x, left_out, tolerance, min(steps, 6)).iterate.x
        other = self._searched(self._programme.approach(x), self._programme.balance)
        has_come_back = self._restarts > 0 and abs(objective(other) - objective(best)) <= _LEAD
        self._restarts += _RESTARTS if has_come_back else 1
        yield "other directions of the currents", other

    def tolerance(self, best: Explanation) -> Found:
        """Impedances that are all a little off pass for more noise, or for many small errors. The
        search goes on from its best explanation, on a model in which every impedance is a state."""
        assert best.settled is not None
        fit, context = best.settled.fit, best.settled.fit.catalogue.context
        is_open = self._task.learns_tolerance and self._options.model_tolerance == "auto"
        is_open &= not any(isinstance(each, Tolerance) for each in self._hypotheses)
        if not is_open or not np.isfinite(fit.x).all():
            return
        wrong = [site for site, error in best.error_at.items() if error.kind == WrongImpedance.kind]
        if len(wrong) < 2 and not may_have_tolerance(fit):
            return
        hypotheses = *self._hypotheses, Tolerance(base_penalty=context.cost, size=PRIORS.tolerance)
        snapshot = self._task.snapshot_under(hypotheses)
        catalogue = fit.catalogue.under(replace(context, snapshot=snapshot))
        # The sites differ if another phasor of a current has become too small to have an angle.
        if len(catalogue.sites.cost) == len(fit.catalogue.sites.cost):
            x, modes = np.pad(fit.x, (0, len(snapshot.start) - len(fit.x))), fit.modes.copy()
            modes[wrong] = catalogue.sites.sound[wrong]
            yield "a tolerance", self._settled(catalogue, modes, x, hypotheses, 0)

    def with_optimum(self, best: Explanation) -> Explanation:
        """Without refinement, the state is the programme's own optimum."""
        if self._options.refines or not self._snapshot.problem.noisy.any():
            return best
        return replace(best, optimum=self._programme.optimum(self._rough))

    def _searched(
        self, rough: Iterate, balance: Floats | float, recalls: bool = False
    ) -> Explanation:
        """Search from the rows whose residuals stand out, at the `balance` that each row had.

        If it `recalls`, it also starts from the errors and the noise of the snapshot before.
        """
        snapshot, residual, memory = self._snapshot, rough.point.residual, self._task.memory
        noise = rough_noise(residual[snapshot.readings], snapshot.redundancy)
        if recalls and memory.noise is not None and noise.max() < _CLEAR_NOISE * memory.noise.max():
            snapshot = snapshot.at_noise(memory.noise)
        elif noise.max() > _CLEAR_NOISE:
            snapshot = snapshot.at_noise(noise)
        residual = residual / snapshot.noise_by_row
        is_off = np.abs(residual) * balance > self._threshold

        size = gross_size(residual[is_off & snapshot.readings & ~snapshot.prior.impossible])
        size = memory.gross_size if recalls and memory.gross_size and len(memory.bad) else size
        catalogue = Catalogue.of(Context(snapshot, self._threshold, size), self._task.families)
        catalogue = memory.recalled(catalogue)
        row, modes = catalogue.row_of_site, catalogue.first_modes.copy()
        off = np.flatnonzero((row >= 0) & (is_off | snapshot.prior.impossible)[row])
        modes[off] = catalogue.sites.likeliest_errors(off, residual[row[off]])
        modes = memory.first_modes(catalogue, modes, residual) if recalls else modes
        return self._settled(catalogue, modes, rough.x, self._hypotheses, rough.iterations)

    def _settled(
        self,
        catalogue: Catalogue,
        modes: Ints,
        x: Floats,
        hypotheses: tuple[Hypothesis, ...],
        iterations: int,
        learns: bool = True,
    ) -> Explanation:
        learner = Learner(hypotheses, learns)
        settled = settle(self._task, catalogue, modes, x, learner)
        settled = settled._replace(iterations=max(settled.iterations, iterations))
        found = corrected(settled, learner.hypotheses, self._options)
        return replace(
            found,
            lam=self._programme.lam,
            findings=self._programme.findings,
            at_start=self._at_start,
        )


def _rows_near_errors(explanation: Explanation) -> Mask:
    """Return the rows that are at most one branch away from an error that has a name."""
    function = explanation.model.function
    is_touched = explanation.nodes_at(explanation.error_at.values())
    return function.network.around(is_touched, 1)[function.terminal]
