"""What a snapshot says of each error that may last, and what the next snapshot should remember.

One snapshot often cannot decide whether a tap is a step off, or which of two meters is wrong. So it
does not only hand on what it has chosen. For each error that it has chosen, nearly chosen or been
told of, it gives an `Opinion`: how much better the readings fit with that error than without it.
A series adds those savings up over time. All of them are read from the rivals of the search.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ..arrays import Floats, Ints, Mask
from ..hypotheses.devices import MeterError, Reversed
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.tolerance import Tolerance
from ..hypotheses.units import Misread
from ..search.rivals import WINDOW, Rivals
from ..search.search import rises_of
from ..solver.sparse import owners, row_of
from .diagnosis import Verdict
from .estimate import Estimate
from .explanation import Explanation
from .memory import Contest, Memory, Opinion, address_of

BEYOND_DOUBT = 40.0  # the largest lead with which one snapshot counts, for or against an error
_CLOSE = WINDOW / 2  # the rise within which an error that has lost is worth remembering
_STANDS_OUT = 1.5  # an error bears on a reading if it changes its normalised residual by this much
_MOST_CREDIT = 15.0  # of an error; real meters repeat their residuals, so evidence must not pile up
_FADING = 1.0  # of the credit in each snapshot, so that an error without evidence is forgotten


class _Change(NamedTuple):
    """A rival, with the errors that it adds and those that it does without, each by its mode.

    A free value lowers Σ r² by about 1 even if it only fits noise. The `misfit` leaves that out.
    For each added mode, `values` has the fitted values of its site under this rival.
    """

    rise: float
    misfit: float
    added: dict[int, Hypothesis]
    dropped: dict[int, Hypothesis]
    values: dict[int, Floats]


def opinions_of(estimate: Estimate, memory: Memory) -> list[Opinion]:
    """Return an opinion on each error that was found, came close, or is in the `memory`."""
    found = {each.name: each for each in _of_modes(estimate.likeliest)}
    keys = {key for key, _ in found}
    of_models = (_of_verdict(each) for each in estimate.verdicts if _is_other_model(each, keys))
    found |= {each.name: each for each in of_models}
    is_read = np.isfinite(estimate.best.snapshot.values)
    for earlier in memory.opinions:
        readings = list(earlier.hypothesis.readings)
        is_silent = bool(readings) and not is_read[readings].all()
        unseen = Opinion(earlier.hypothesis, 0.0 if is_silent else -BEYOND_DOUBT)
        opinion = found.get(earlier.name, unseen._replace(address=earlier.address))
        found[earlier.name] = opinion._replace(credit=earlier.credit)
    return [_completed(estimate, each) for each in found.values()]


def memory_of(estimate: Estimate, opinions: list[Opinion]) -> Memory:
    """Return what the next snapshot should know of this one."""
    explanation = estimate.likeliest
    (fit, sites, *_), rivals = explanation.settled, explanation.posterior.rivals
    has_error, position = fit.modes != sites.sound, fit.catalogue.position_of_site
    is_doubted, site = has_error.copy(), sites.site_of(rivals.modes.indices)
    replaces = np.bincount(owners(rivals.modes.indptr), has_error[site], len(rivals.rise)) > 0
    is_doubted[site[(replaces & (rivals.rise < _CLOSE))[owners(rivals.modes.indptr)]]] = True
    is_doubted |= np.append(_behind_unsure_errors(explanation), False)[fit.catalogue.row_of_site]
    return Memory(
        opinions=tuple(each for each in opinions if each.is_chosen or each.credit > 0),
        model=tuple(
            sorted(filter(_may_last, explanation.remodelling), key=lambda each: each.stage)
        ),
        bad=position[has_error & (position >= 0)],
        ranks=(fit.modes - sites.sound)[has_error & (position >= 0)],
        suspects=tuple(map(explanation.model.equipment.of, explanation.settled.suspects)),
        doubted=position[is_doubted & (position >= 0)],
        noise=explanation.snapshot.noise,
        gross_size=fit.catalogue.context.gross_size,
    )


def _behind_unsure_errors(explanation: Explanation) -> Mask:
    """Return the rows that would stand out without the named errors that are not beyond doubt.

    Suppose that a meter reads 5 % high, and that one snapshot takes this for a wrong impedance. If
    only the impedance were remembered, it would be the cheaper explanation ever after. So the
    readings that it explains are remembered as doubtful too, and get the same discount.
    """
    fit, sites, rivals, *_ = explanation.settled
    is_alone = np.flatnonzero((np.diff(rivals.modes.indptr) == 1) & (rivals.rise < BEYOND_DOUBT))
    mode = rivals.modes.indices[rivals.modes.indptr[is_alone]]
    own = np.unique(mode, return_index=True)[1]
    own = own[np.isin(mode[own], sites.sound[[*explanation.error_at]])]
    if not len(own):
        return np.zeros(len(fit.redundancy), bool)
    shift = np.ones(len(own)) @ rivals.take(is_alone[own]).shifts
    change = fit.gain.unexplained(shift @ fit.effects)[: len(fit.redundancy)]
    return change**2 > _STANDS_OUT**2 * np.maximum(fit.redundancy, 1e-6)


def _may_last(hypothesis: Hypothesis) -> bool:
    if isinstance(hypothesis, Tolerance):
        return not hypothesis.is_given
    # A wrong unit is not taken over. Sound powers that are divided by 1000 can still fit well.
    return hypothesis.is_model_error and not isinstance(hypothesis, Misread)


def _completed(estimate: Estimate, opinion: Opinion) -> Opinion:
    """Return the opinion with its credit after this snapshot, and the flags that it explains."""
    error, credit = opinion.hypothesis, min(opinion.credit + opinion.saving - _FADING, _MOST_CREDIT)
    if opinion.is_chosen and error.is_model_error and estimate.best is not estimate.likeliest:
        opinion = opinion._replace(explains=tuple(estimate.explained_by(error).tolist()))
    return opinion._replace(credit=credit)


def _is_other_model(verdict: Verdict, keys: set[tuple]) -> bool:
    error = verdict.hypothesis
    is_new = verdict.is_chosen or error.key not in keys
    return error.remodels and error.is_model_error and is_new


def _of_verdict(verdict: Verdict) -> Opinion:
    """Return the opinion on an error that needs another model, such as a switching.

    Two models are only compared as a whole. So the lead of one over the other is handed on as a
    price, which counts once, and not as a misfit, which would add up over the snapshots.
    """
    lead = float(np.clip(2 * logit(verdict.probability), -BEYOND_DOUBT, BEYOND_DOUBT))
    rivals = [rival or MeterError() for rival in verdict.rivals[:1]]
    only_names_compete = all(verdict.rivals)  # single bad readings are then far behind
    saving = verdict.hypothesis.base_penalty + (BEYOND_DOUBT if only_names_compete else lead)
    contests = tuple(Contest(rival, 0.0, lead) for rival in rivals)
    return Opinion(verdict.hypothesis, saving, verdict.is_chosen, contests)


def _of_modes(explanation: Explanation) -> Iterator[Opinion]:
    """Yield the opinions that follow from the rivals of the search.

    An error's saving is counted against the best explanation that has only single bad readings in
    its place. So if a wrong tap and a wrong impedance explain the same readings, both save much.
    The `Contest` between the two then says which of them fits better.
    """
    fit = explanation.settled.fit
    catalogue, changes = fit.catalogue, [*_changes(explanation)]
    costs, against = catalogue.prior_costs(fit.rates), defaultdict(list)
    for change in changes:
        for mode in change.dropped:
            against[mode].append(change)

    lead: dict[int, float] = {}
    for site, error in explanation.error_at.items():
        mode = int(fit.modes[site])
        unnamed = (
            each.rise for each in against[mode] if not catalogue.has_name[[*each.added]].any()
        )
        lead[mode] = min(BEYOND_DOUBT, *unnamed, np.inf)
        contests = [
            Contest(_foremost(each.added, catalogue.has_name), each.misfit, each.rise - each.misfit)
            for each in against[mode]
            if each.added and each.rise < WINDOW
        ]
        address = address_of(catalogue, mode, fit.values[catalogue.sites.columns_of(mode)].copy())
        yield Opinion(error, lead[mode] + costs[mode], True, (*contests,), address=address)

    seen = {(error.key, error.form) for error in explanation.error_at.values()}
    for rise, misfit, added, dropped, values in changes:
        for mode, error in added.items():
            is_of_note = mode in catalogue.remembered or (
                rise < _CLOSE and catalogue.has_name[mode]
            )
            if is_of_note and (error.key, error.form) not in seen:
                seen.add((error.key, error.form))
                saving = max((lead.get(each, 0.0) for each in dropped), default=0.0) - rise
                contests = [Contest(each, -misfit, misfit - rise) for each in dropped.values()]
                address = address_of(catalogue, mode, values[mode])
                # An error that replaces none saves no more than it explains.
                saving = min(saving + costs[mode], np.inf if dropped else -misfit)
                saving = max(saving, -BEYOND_DOUBT)
                yield Opinion(error, saving, False, (*contests,), address=address)


def _foremost(errors: dict[int, Hypothesis], has_name: Mask) -> Hypothesis:
    """Return a named error among these, or else a single bad reading."""
    return errors[max(errors, key=has_name.__getitem__)]


def _changes(explanation: Explanation) -> Iterator[_Change]:
    """Yield the rivals that bear on a named error, the likeliest first. A remembered error is a
    rival however unlikely it is."""
    fit, sites, *_ = explanation.settled
    catalogue, rivals = fit.catalogue, explanation.posterior.rivals
    remembered = np.array([*catalogue.remembered], np.int64)
    if len(absent := np.setdiff1d(remembered, fit.modes)):
        rivals = Rivals.joined([rivals, rises_of(fit.equations, sites, fit.modes, absent)])
    rival, new = owners(rivals.modes.indptr), rivals.modes.indices
    bears = np.isin(sites.site_of(new), [*explanation.error_at]) | np.isin(new, remembered)
    bears |= catalogue.has_name[new] & (rivals.rise[rival] < _CLOSE)
    if not len(chosen := np.unique(rival[bears])):
        return

    values, (mean, variance) = fit.values.copy(), sites.priors(fit.modes)
    for k in chosen[np.argsort(rivals.rise[chosen], kind="stable")].tolist():
        modes, (columns, shifts) = row_of(rivals.modes, k)[0], row_of(rivals.shifts, k)
        old = fit.modes[sites.site_of(modes)]
        dropped = _errors(explanation, old, fit.values)
        values[columns] = np.where(variance[columns] > 0, values[columns], mean[columns] + shifts)
        more_free = sum(map(sites.free_values, modes)) - sum(map(sites.free_values, old))
        misfit = float(rivals.misfit[k] + more_free)
        added = _errors(explanation, modes, values)
        own = {mode: values[sites.columns_of(mode)].copy() for mode in added}
        yield _Change(float(rivals.rise[k]), misfit, added, dropped, own)
        values[columns] = fit.values[columns]


def _errors(explanation: Explanation, modes: Ints, values: Floats) -> dict[int, Hypothesis]:
    """Return the errors that these modes stand for, also those of single readings."""
    catalogue, errors = explanation.settled.fit.catalogue, dict[int, Hypothesis]()
    for mode, site in zip(modes.tolist(), catalogue.sites.site_of(modes).tolist(), strict=True):
        if catalogue.kind[mode] and (position := int(catalogue.position_of_site[site])) >= 0:
            is_reversed = catalogue.kinds[catalogue.kind[mode]] == "reversed"
            errors[mode] = (Reversed if is_reversed else MeterError)(readings=(position,))
        elif error := catalogue.hypothesis(mode, values):
            errors[mode] = error
    return errors
