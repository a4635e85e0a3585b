"""What the rivals say of each reading and each error: its probability, and what else fits."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from ..arrays import Floats, Ints
from ..findings import Finding
from ..hypotheses.hypothesis import Hypothesis, Namer
from ..priors import PRIORS
from ..solver.graph import components
from ..solver.sparse import from_layout, owners, row_of
from .explanation import Explanation
from .objective import objective

SURE = 0.99  # the probability from which a finding is not ambiguous
_WORTH_TELLING = 0.05  # the probability from which an error that has lost gets a finding
_NEGLIGIBLE = 1e-3  # the chance of a rival that changes no verdict
_TELLING = 10.0  # std_dev; a smaller error would not move the state by much
_SINGLE = "single readings are wrong"


class Alternative(NamedTuple):
    """A rival in the net's own terms: the errors that it does without, and those that it adds."""

    chance: float
    dropped: list[Hypothesis]
    added: list[Hypothesis]


class Verdict(NamedTuple):
    """What is said of one error.

    Attributes:
        probability: That this error, at this element, is real.
        is_chosen, is_applied: Whether the likeliest explanation has it, and whether the tables do.
        rivals: What explains the readings about as well. None stands for single bad readings.
    """

    hypothesis: Hypothesis
    probability: float
    is_chosen: bool
    is_applied: bool
    rivals: list[Hypothesis | None]

    def findings(self, name: Namer) -> list[Finding]:
        """Return one finding for each part of the error. An error of the meters has none."""
        if self.hypothesis.is_of_meters or not self.hypothesis.words(name):
            return []
        return [self._finding(each, name) for each in self.hypothesis.parts]

    def _finding(self, hypothesis: Hypothesis, name: Namer) -> Finding:
        rivals = [each for each in self.rivals if not (each and hypothesis.covers(each))]
        words = (hypothesis if rivals == self.rivals else hypothesis.spread_out()).words(name)
        assert words is not None
        table, element = (
            (hypothesis.table, hypothesis.element) if hypothesis.table else (None, None)
        )
        allows = "allow for that already" if self.is_applied else "do not allow for that"
        message = f"{words.action}: {words.statement}. The results {allows}."
        if rivals:
            others = [*dict.fromkeys(_as_alternative(each, name) for each in rivals)][:3]
            action = words.action if hypothesis.is_general else f"Check this. {words.action}"
            if table and not hypothesis.is_general:
                action = f"Check {name(hypothesis.table, hypothesis.element)}"
            message = (
                f"{action}: {words.statement}. They fit about as well if "
                f"{'; or if '.join(others)}. The results take the "
                f"{'first' if self.is_applied else 'other'}, and res_bus_std_est covers both."
            )
        tap_pos, factor = map(hypothesis.sizes.get, ("tap_pos", "factor"))
        what = table, element, tap_pos, factor, self.is_applied, bool(self.rivals)
        return Finding(hypothesis.kind, message, *what, self.probability)


def _as_alternative(rival: Hypothesis | None, name: Namer) -> str:
    """Return the clause that follows "They fit about as well if"."""
    if not rival or not rival.parts or not (words := rival.words(name)):
        return _SINGLE
    return words.statement if rival.is_of_meters else words.event or words.statement


def chances_of(likeliest: Explanation, others: Sequence[Explanation]) -> Floats:
    """Return the probability of each explanation on another model."""
    if not others:
        return np.zeros(0)
    return softmax([-objective(each) / 2 for each in (likeliest, *others)])[1:]


def verdicts_of(
    best: Explanation,
    likeliest: Explanation,
    others: Sequence[Explanation],
    admits: Callable[[Hypothesis], bool],
) -> list[Verdict]:
    """Return one verdict on each error of the likeliest explanation, and on each close rival."""
    alternatives = [*_within_the_search(likeliest), *_on_other_models(likeliest, others)]
    alternatives = [each for each in alternatives if all(map(admits, each.added))]
    alternatives.sort(key=lambda each: -each.chance)
    applied, verdicts = {each.key for each in best.hypotheses}, []
    for error in likeliest.hypotheses:
        without = [each for each in alternatives if error in each.dropped]
        against = [each for each in without if not _agrees(error, each.added)]
        differing = [each for each in without if not _agrees(error, each.added, in_form=True)]
        probability = max(1 - sum(each.chance for each in against), 0.0)
        rivals = [_first_of(each.added, error) for each in differing]
        is_sure = sum(each.chance for each in differing) <= 1 - SURE
        verdicts += [
            Verdict(error, probability, True, error.key in applied, [] if is_sure else rivals)
        ]

    chosen = {part.key for each in likeliest.hypotheses for part in each.parts}
    by_key: dict[tuple, list[tuple[Hypothesis, Alternative]]] = {}
    for alternative in alternatives:
        for error in (part for each in alternative.added for part in each.parts):
            if error.key not in chosen and (error.table or error.is_of_meters):
                by_key.setdefault(error.key, []).append((error, alternative))
    for (error, first), *more in by_key.values():
        chance = first.chance + sum(each.chance for _, each in more)
        if chance > _WORTH_TELLING and not any(each.covers(error) for each in likeliest.hypotheses):
            verdicts += [
                Verdict(error, min(chance, 0.5), False, False, [_first_of(first.dropped, error)])
            ]
    return verdicts


def _agrees(error: Hypothesis, others: list[Hypothesis], in_form: bool = False) -> bool:
    """Return whether other errors put the blame on the same elements, and do not rename it.

    A general error contradicts only a name without a size, such as an open branch.
    `in_form` also asks for the same tap position or the like.
    """

    def confirms(ours: Hypothesis, other: Hypothesis) -> bool:
        if ours.key != other.key:
            return False
        if ours.is_general != other.is_general:
            return bool(ours.is_general or ours.sizes or ours.parameters)
        is_alike = ours.sizes.get("tap_pos") == other.sizes.get("tap_pos") or not in_form
        return ours.kind == other.kind and (is_alike or "tap_pos" not in other.sizes)

    parts = [part for each in others for part in each.parts]
    return all(any(confirms(ours, other) for other in parts) for ours in error.parts)


def _first_of(errors: list[Hypothesis], beside: Hypothesis) -> Hypothesis | None:
    return next((each for each in errors if each != beside), None)


def _within_the_search(explanation: Explanation) -> Iterator[Alternative]:
    """Yield the rivals that name an error or do without one. A rival that changes no flag and no
    finding of the explanation is only a doubt, and is left to the uncertainty."""
    if explanation.search is None:
        return
    fit, sites, *_ = explanation.settled
    (rivals, chance, _), catalogue = explanation.posterior, fit.catalogue
    rival, site = owners(rivals.modes.indptr), sites.site_of(rivals.modes.indices)
    is_named = catalogue.has_name[rivals.modes.indices] | catalogue.has_name[fit.modes[site]]
    is_shown = np.append(explanation.fit.rejected, False)[catalogue.row_of_site]
    is_shown[[*explanation.error_at]] = True
    named = np.intersect1d(rival[is_named], rival[is_shown[site]])
    if not len(named := named[chance[named] > _NEGLIGIBLE]):
        return
    values, (mean, variance) = fit.values.copy(), sites.priors(fit.modes)
    for k in named.tolist():
        modes, (columns, shifts) = row_of(rivals.modes, k)[0], row_of(rivals.shifts, k)
        values[columns] = np.where(variance[columns] > 0, values[columns], mean[columns] + shifts)
        added = [catalogue.hypothesis(mode, values) for mode in modes]
        values[columns] = fit.values[columns]
        dropped = [explanation.error_at.get(site) for site in sites.site_of(modes).tolist()]
        yield Alternative(float(chance[k]), [*filter(None, dropped)], [*filter(None, added)])


def _on_other_models(
    likeliest: Explanation, others: Sequence[Explanation]
) -> Iterator[Alternative]:
    for other, chance in zip(others, chances_of(likeliest, others).tolist(), strict=True):
        if chance > _NEGLIGIBLE:
            shared = {*likeliest.hypotheses} & {*other.hypotheses}
            added = [each for each in other.hypotheses if each not in shared]
            dropped = [each for each in likeliest.hypotheses if each not in shared]
            yield Alternative(chance, dropped, added)


class Blame(NamedTuple):
    """For each row: the chance that it is bad, and its ambiguity group or −1."""

    probability: Floats
    group: Ints


def blame_of(explanation: Explanation) -> Blame:
    """Return what the rivals say of the readings. Plain least squares has no opinion on them."""
    count, flagged = len(explanation.fit.rejected), explanation.fit.rejected
    if explanation.search is None:
        return Blame(np.full(count, np.nan), np.full(count, -1))
    fit, sites, *_ = explanation.settled
    (rivals, chance, _), spoilt = explanation.posterior, fit.catalogue.rows_spoilt_by
    new = rivals.modes.indices
    errors = np.bincount(spoilt(fit.modes[fit.modes != sites.sound]).indices, minlength=count)

    # Each entry is a row that is bad in a rival and good here, or the other way round.
    each = from_layout(np.ones(len(new)), np.arange(len(new)), rivals.modes.indptr, len(new))
    more = (each @ (spoilt(new) - spoilt(fit.modes[sites.site_of(new)]))).tocoo()
    differs = (errors[more.col] + more.data > 0) != (errors[more.col] > 0)
    rival, row = more.row[differs], more.col[differs]
    # A group is flagged readings with those that may be the bad ones instead. In a snapshot with
    # bad data, a poorly checked reading that may well have a large error is a group by itself.
    is_close = (chance[rival] > 1 - SURE) & explanation.snapshot.readings[row]
    is_new = errors[row] == 0
    swaps = np.intersect1d(rival[is_close & is_new], rival[is_close & flagged[row]])
    is_linked = is_close & np.isin(rival, swaps) & (is_new | flagged[row])
    size = fit.normalised / np.sqrt(np.maximum(fit.redundancy, 1e-12))
    is_remarkable = fit.normalised**2 > explanation.threshold**2 - PRIORS.ambiguous_within
    is_member = explanation.snapshot.readings & ~flagged & is_remarkable & (size > _TELLING)
    is_member &= (flagged & explanation.snapshot.readings).any()
    is_member[row[is_linked]] = True
    group = np.full(count, -1)
    if is_member.any():
        part = components(row[is_linked], count + rival[is_linked], count + len(chance))[:count]
        group[is_member] = np.unique(part[is_member], return_inverse=True)[1]
    return Blame(_chances_of_bad(explanation), group)


def _chances_of_bad(explanation: Explanation) -> Floats:
    """Return for each row the chance that its error is beyond the threshold, in std_dev."""
    fit, sites, *_ = explanation.settled
    rivals, of_rivals, of_modes = explanation.posterior
    present, rival = fit.modes[fit.modes != sites.sound], owners(rivals.modes.indptr)
    modes = np.append(present, rivals.modes.indices)
    chance, site = np.append(of_modes[present].clip(0.0), of_rivals[rival]), sites.site_of(modes)
    row, at = fit.catalogue.row_of_site[site], sites.at[modes]

    # A free error of one reading may also be slight. Its residual tells how large it would be, or
    # else the rival does, if that error takes the place of another.
    shift = np.zeros(len(modes))
    if len(rival):
        shift[len(present) :] = rivals.shifts[rival, sites.column[site[len(present) :]]]
    is_free = (row >= 0) & (sites.mean[at] == 0) & (sites.variance[at] > 0)
    prior, redundancy = sites.variance[at[is_free]], fit.redundancy[row[is_free]]
    variance = prior / (1 + prior * redundancy)
    size = variance * np.sqrt(redundancy) * fit.normalised[row[is_free]]
    size = np.maximum(size, np.abs(shift[is_free]))
    beyond = [ndtr((sign * size - explanation.threshold) / np.sqrt(variance)) for sign in (1, -1)]
    chance[is_free] *= np.sum(beyond, axis=0)
    return (chance @ fit.catalogue.rows_spoilt_by(modes)).clip(0.0, 1.0)
