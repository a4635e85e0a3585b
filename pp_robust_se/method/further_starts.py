"""The starts after the first. Each is for one way in which the search can end in a local minimum.

A start looks at the best explanation so far, and yields nothing unless that shows the signs of its
case. What it yields becomes the best if its objective is lower. The benchmark switches each start
off in turn.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask, draws
from ..bad_data.causes import REVERSED, causes
from ..hypotheses.impedances import WrongImpedance
from ..hypotheses.ratios import ANY_RATIO
from ..hypotheses.tolerance import Tolerance
from ..metering.uniqueness import is_unambiguous
from ..model.currents import is_lone
from ..model.metered_network import Scope
from ..model.quantities import Kind
from ..priors import PRIORS
from ..search.rivals import WINDOW
from ..solver import least_squares
from ..solver.sparse import owners, row_of
from .agreement import at_errors_of_model, branches_whose_meters_agree, idle_branches_near_errors
from .explanation import Explanation
from .learning import may_have_tolerance
from .objective import exactness, objective
from .searcher import Searcher
from .status import is_suspicious

_FEW_ERRORS = 15  # with more bad readings, a higher noise is usually the cheaper explanation
_FAR = 0.05  # radians or pu, by which a rival moves a state
_RIVALS_LOOKED_AT = 3
_FRUITLESS_TURNS, _MOST_TURNS = 3, 12  # of the ammeters' directions: in a row, and in all
_ANNEALING = (30.0, 5.0)  # factors on the ammeters' std_dev, in turn

Start = Callable[[Searcher], Iterator[Explanation]]


def without_balancing(searcher: Searcher) -> Iterator[Explanation]:
    """Two reversed readings can agree, and outvote a third that balancing has scaled down. The fit
    then is too far off for a tangent. This is tried where most bad readings are reversed."""
    best = searcher.best
    found = causes(best.model, best.fit)[best.fit.rejected]
    if len(found) > _FEW_ERRORS and np.mean(found == REVERSED) > 0.5:
        rough = searcher.programme.approach(searcher.snapshot.start, is_balanced=False)
        yield searcher.from_state(rough, 1.0)


def meters_that_agree(searcher: Searcher) -> Iterator[Explanation]:
    """Readings that are off but agree with each other may be right, and the network wrong.

    A flow that follows a wrong network can be too far off for a tangent to show that. So the search
    goes on with those readings taken as sound, and a free ratio on their branches. It does the same
    for a branch that reads zero beside other errors, and may have tripped.
    """
    tried = np.zeros(0, np.int64)
    for _ in range(2):  # one such error may hide another
        best, fit = searcher.best, searcher.best.settled.fit
        branches = np.append(branches_whose_meters_agree(best), idle_branches_near_errors(best))
        branches, catalogue = np.setdiff1d(branches, tried), fit.catalogue
        ratios = catalogue.modes_at(branches, ANY_RATIO)
        if not 0 < len(ratios) <= _FEW_ERRORS:  # a fit with many free ratios at once diverges
            return
        function, sites, row = best.model.function, catalogue.sites, catalogue.row_of_site
        is_there = np.isin(catalogue.places.of_site, function.network.ends[branches])
        is_there &= ~np.append(fit.snapshot.prior.impossible, False)[row]
        modes = np.where(is_there, catalogue.first_modes, fit.modes)
        modes[sites.site_of(ratios)] = ratios
        is_ammeter = np.append(function.reads[Kind.I], False)[row]
        modes[is_ammeter] = fit.modes[is_ammeter]  # they join once the flow has turned
        yield searcher.from_best(modes, fit.x)
        if searcher.best is best:
            return
        tried = np.append(tried, branches)


def a_far_rival(searcher: Searcher) -> Iterator[Explanation]:
    """A tangent underrates a rival whose state is far away. So among the rivals that exchange a
    named error for other errors or the reverse, the closest far one gets a fit."""
    best, (fit, sites, rivals, *_) = searcher.best, searcher.best.settled
    is_named, owner = fit.catalogue.has_name, owners(rivals.modes.indptr)
    new = rivals.modes.indices
    renames = np.unique(owner[is_named[new] | is_named[fit.modes[sites.site_of(new)]]])
    renames = renames[(np.diff(rivals.modes.indptr) > 1)[renames] & (rivals.rise[renames] < WINDOW)]
    for k in renames[np.argsort(rivals.rise[renames], kind="stable")][:_RIVALS_LOOKED_AT]:
        step = -fit.gain.fit(rivals.shifts[[k]].toarray()[0] @ fit.effects)[: len(fit.x)]
        if np.abs(step).max() > _FAR and fit.iterate.converged:
            modes, changed = fit.modes.copy(), row_of(rivals.modes, k)[0]
            modes[sites.site_of(changed)] = changed
            x = fit.x + best.model.function.longest_step(fit.x, step) * step
            yield searcher.from_best(modes, x)
            return


def the_forecasts(searcher: Searcher) -> Iterator[Explanation]:
    """Where a feeder head and the forecasts disagree, a fit that has followed a wrong head is too
    far off for a tangent. So the search starts from the state that the forecasts give."""
    best, snapshot = searcher.best, searcher.snapshot
    if snapshot.pseudo.any() and (is_suspicious(best) or best.settled.fit.doubted.any()):
        heads = snapshot.readings & (snapshot.model.meters.scope == Scope.BRANCH_END)
        start = least_squares.fit(snapshot.problem, snapshot.start, heads, *searcher.options.limits)
        yield searcher.from_state(start.iterate, heads / np.sqrt(np.abs(start.variance) + 1e-9))


def plain_least_squares(searcher: Searcher) -> Iterator[Explanation]:
    """Where the readings fit several states, the programme may head for a poor one, or for none."""
    best, snapshot = searcher.best, searcher.snapshot
    is_doubtful = is_suspicious(best) and not is_unambiguous(best.model, best.fit)
    if is_doubtful or objective(best) == np.inf:
        left_out, limits = snapshot.readings & snapshot.prior.impossible, searcher.options.limits
        plain = least_squares.fit(snapshot.problem, snapshot.start, left_out, *limits)
        if plain.iterate.converged and plain.squares < objective(best) + exactness(best):
            yield searcher.from_state(plain.iterate, 0.0)


def other_directions(searcher: Searcher) -> Iterator[Explanation]:
    """An ammeter fits a flow in either direction, so the objective has a minimum for each choice of
    directions. While the ammeters are made vague, the other readings can turn a flow round."""
    snapshot, problem = searcher.snapshot, searcher.snapshot.problem
    if not searcher.options.refines or not snapshot.model.function.has_currents:
        return
    lone, fruitless = problem.noisy & is_lone(snapshot.model, problem.active), 0
    for turn in range(_MOST_TURNS):
        best = searcher.best
        has_failed = objective(best) == np.inf and np.isfinite(best.x).all()
        if not (has_failed or is_suspicious(best)):
            return
        if fruitless >= _FRUITLESS_TURNS and (has_failed or not _may_make_up_for_a_flow(best)):
            return
        of_all = replace(best.fit, rejected=np.zeros_like(best.fit.rejected))
        if not lone.any() or is_unambiguous(best.model, of_all):
            return
        # The first turn begins at the best state, and the second frees only the currents around
        # its errors. The others begin with noise, which moves the state most where it is vague.
        x, ammeters = best.x, lone
        if turn == 1 and best.error_at:
            ammeters = lone & _rows_near_errors(best)[: len(lone)]
        elif turn > 0:
            step = best.fit.gain.fit(_ANNEALING[0] * draws(turn + 1, len(best.fit.rejected))[turn])
            x = x + best.model.function.longest_step(x, step) * step
        rough = searcher.programme.approach(_annealed(searcher, x[: len(snapshot.start)], ammeters))
        yield searcher.from_state(rough, searcher.programme.balance)
        fruitless = fruitless + 1 if searcher.best is best else 0


def _may_make_up_for_a_flow(explanation: Explanation) -> bool:
    """Return whether an error of the model lies where the flows may have other directions."""
    at_errors = at_errors_of_model(explanation)
    return bool(at_errors.any() and explanation.second_states.nodes[at_errors].any())


def _annealed(searcher: Searcher, x: Floats, ammeters: Mask) -> Floats:
    """Return the state after a few fits from x, in which these ammeters get ever less vague."""
    snapshot, (tolerance, steps) = searcher.snapshot, searcher.options.limits
    problem, left_out = snapshot.problem, snapshot.readings & snapshot.prior.impossible
    for factor in _ANNEALING:
        vague = replace(problem, std=problem.std * np.where(ammeters, factor, 1.0))
        x = least_squares.fit(vague, x, left_out, tolerance, min(steps, 6)).iterate.x
    return x


def _rows_near_errors(explanation: Explanation) -> Mask:
    """Return the rows that are at most one branch away from an error that has a name."""
    function = explanation.model.function
    is_touched = explanation.nodes_at(explanation.error_at.values())
    return function.network.around(is_touched, 1)[function.terminal]


def the_declared_noise(searcher: Searcher) -> Iterator[Explanation]:
    """On few meters, errors can smear into what looks like noise. Where that noise is real, the
    errors in its place are so many that they would take very long to settle."""
    best, threshold = searcher.best, searcher.threshold
    fit, noise = best.settled.fit, best.snapshot.noise.max()
    if noise == 1 or not np.isfinite(fit.x).all():
        return
    beyond = fit.normalised * fit.snapshot.noise_by_row > threshold
    errors = np.count_nonzero(beyond & fit.snapshot.readings)
    may_smear = best.fit.problem.is_thin or noise > 3
    can_be_found = 2 * errors < best.snapshot.redundancy  # more could outvote the sound readings
    may_pay = may_smear and can_be_found and errors * threshold**2 < objective(best)
    one_explains_much = -best.settled.rivals.misfit.min(initial=0.0) > best.fit.squares / 3
    if errors < _FEW_ERRORS or may_pay or one_explains_much:
        catalogue = fit.catalogue.under(replace(fit.catalogue.context, snapshot=searcher.snapshot))
        yield searcher.from_modes(catalogue, fit.modes, fit.x, searcher.hypotheses, learns=False)


def a_tolerance(searcher: Searcher) -> Iterator[Explanation]:
    """Impedances that are all a little off pass for more noise, or for many small errors. The
    search goes on from its best explanation, on a model in which every impedance is a state."""
    best, fit = searcher.best, searcher.best.settled.fit
    is_open = searcher.task.learns_tolerance and searcher.options.model_tolerance == "auto"
    is_open &= not any(isinstance(each, Tolerance) for each in searcher.hypotheses)
    if not is_open or not np.isfinite(fit.x).all():
        return
    wrong = [site for site, error in best.error_at.items() if error.kind == WrongImpedance.kind]
    if len(wrong) < 2 and not may_have_tolerance(fit):
        return
    context = fit.catalogue.context
    hypotheses = *searcher.hypotheses, Tolerance(base_penalty=context.cost, size=PRIORS.tolerance)
    snapshot = searcher.task.snapshot_under(hypotheses)
    catalogue = fit.catalogue.under(replace(context, snapshot=snapshot))
    # The sites differ if another phasor of a current has become too small to have an angle.
    if len(catalogue.sites.cost) == len(fit.catalogue.sites.cost):
        x, modes = np.pad(fit.x, (0, len(snapshot.start) - len(fit.x))), fit.modes.copy()
        modes[wrong] = catalogue.sites.sound[wrong]
        yield searcher.from_modes(catalogue, modes, x, hypotheses)


FURTHER_STARTS: list[Start] = [
    without_balancing,
    meters_that_agree,
    a_far_rival,
    the_forecasts,
    plain_least_squares,
    other_directions,
    the_declared_noise,
    a_tolerance,
]
