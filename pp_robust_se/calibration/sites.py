"""The parameters of a calibration as sites of the search, which runs on the sums of b and N."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..search.dense import DenseModel
from ..search.regions import Places
from ..search.rivals import WINDOW, Rivals
from ..search.sites import Sites
from ..solver.sparse import row_of
from .evidence import CALIBRATION_MARGIN, Posterior, UnknownPriors, gains_of

_SIZES = np.array([0.0, 1.0, 8.0, 100.0, 5000.0])  # the spread of each mode, over the usual one
_SURCHARGES = np.array([0.0, 0.0, 6.0, 6.0, 6.0])
_MOST_CANDIDATES, _MOST_STAND_INS = 200, 6  # sites beside the errors, and for each error
_NEAR_MISSES = 12
_MOST_ROUNDS = 6  # large errors smear, and so crowd out the smaller candidates at first
_NEIGHBOURS = 6  # the sites most strongly coupled to a site count as next to it


def searched(
    normal: Floats, b: Floats, variances: Floats, priors: UnknownPriors
) -> tuple[Posterior, dict[int, Ints]]:
    """Return the best explanation that the search reaches from these prior variances.

    With it come, for each chosen parameter, those of other owners that would do about as well.
    """
    best = _settled(normal, b, variances, priors)
    # Two errors side by side can hide each other. So it starts again with the near misses too.
    gains = gains_of(*best[0].evidence, priors)[0]
    missed = np.flatnonzero((best[0].variances == 0) & (gains > -WINDOW))
    missed = missed[np.argsort(-gains[missed], kind="stable")[:_NEAR_MISSES]]
    variances = best[0].variances.copy()
    variances[missed] = priors.size[missed] ** 2
    ends = [best, _settled(normal, b, variances, priors)] if len(missed) else [best]
    return min(ends, key=lambda end: round(_objective(end[0], priors), 3))


def _objective(posterior: Posterior, priors: UnknownPriors) -> float:
    used = posterior.used
    scale = np.sqrt(posterior.variances[used])
    freedom = -np.linalg.slogdet(posterior.covariance / np.outer(scale, scale))[1]
    costs = priors.penalty[used] + _SURCHARGES[-1] * (scale > 1.001 * priors.size[used])
    return float(freedom - posterior.b @ posterior.mean + costs[np.isfinite(costs)].sum())


def _settled(
    normal: Floats, b: Floats, variances: Floats, priors: UnknownPriors
) -> tuple[Posterior, dict[int, Ints]]:
    is_optional, rivals = np.isfinite(priors.penalty), dict[int, Ints]()
    given = Posterior(normal, b, variances * ~is_optional)
    posterior = Posterior(normal, b, variances)
    for _ in range(_MOST_ROUNDS):
        if not len(live := _candidates(posterior, priors)):
            break
        block = (
            normal[np.ix_(live, live)] - normal[np.ix_(live, given.used)] @ given.influence[:, live]
        )
        sites = _sites_of(UnknownPriors._make(each[live] for each in priors))
        sizes = np.sqrt(posterior.variances[live]) / priors.size[live]
        is_possible = np.isfinite(sites.cost).reshape(len(live), -1)
        start = sites.sound + np.minimum(
            _SIZES.searchsorted(sizes / 3), is_possible.sum(axis=1) - 1
        )
        model = DenseModel(block, given.evidence[1][live])
        found = model.settle(sites, _places_of(block), start, np.ones(len(sites.cost), bool))
        chosen = given.variances.copy()
        chosen[live] = sites.priors(found.modes)[1]
        rivals = _close_rivals(found.rivals, sites, found.modes, live, priors.owner)
        is_settled = np.array_equal(chosen > 0, posterior.variances > 0)
        posterior = Posterior(normal, b, chosen)
        if is_settled:
            break
    return posterior, rivals


def _candidates(posterior: Posterior, priors: UnknownPriors) -> Ints:
    """Return the errors, and the parameters that could join them or take their place."""
    is_optional = np.isfinite(priors.penalty)
    chosen = np.flatnonzero(is_optional & (posterior.variances > 0))
    gains = np.where(posterior.variances > 0, -np.inf, gains_of(*posterior.evidence, priors)[0])
    likeliest = np.argsort(-gains, kind="stable")[:_MOST_CANDIDATES]
    instead = np.where(np.isfinite(gains), gains_of(*posterior.without(chosen), priors)[0], -np.inf)
    stand_ins = np.argsort(-instead, axis=1, kind="stable")[:, :_MOST_STAND_INS]
    stand_ins = stand_ins[np.take_along_axis(instead, stand_ins, 1) > -WINDOW / 2]
    return np.unique(np.concatenate([chosen, likeliest[gains[likeliest] > -WINDOW / 2], stand_ins]))


def _sites_of(priors: UnknownPriors) -> Sites:
    """Each parameter is a site with one column, and with a mode for each size that it can have."""
    count, spreads = len(priors.size), np.outer(priors.size, _SIZES)
    is_possible = np.insert(spreads[:, :-1] < priors.largest[:, None], 0, True, axis=1)
    costs = np.where(is_possible, np.outer(priors.penalty, _SIZES > 0) + _SURCHARGES, np.inf)
    variances = np.minimum(spreads, priors.largest[:, None]).ravel() ** 2
    each = np.arange(count + 1)
    layout = each, len(_SIZES) * each, np.arange(len(variances))
    return Sites(*layout, 0 * variances, variances, costs.ravel(), np.full(count, -1), 0 * each[1:])


def _places_of(normal: Floats) -> Places:
    scale = np.sqrt(np.abs(normal.diagonal())) + 1e-150
    coupling = np.abs(normal) / np.outer(scale, scale)
    is_near = coupling >= np.sort(coupling, axis=1)[:, -_NEIGHBOURS - 1 :][:, :1].clip(1e-3)
    return Places.on(sp.csr_array(1.0 * (is_near | is_near.T)), np.arange(len(normal)))


def _close_rivals(
    rivals: Rivals, sites: Sites, modes: Ints, live: Ints, owner: Ints
) -> dict[int, Ints]:
    """Return for each error the parameters of other owners that can replace it, the best first."""
    instead: dict[int, list[int]] = {}
    close = np.flatnonzero(rivals.rise < CALIBRATION_MARGIN)
    for k in close[np.argsort(rivals.rise[close], kind="stable")].tolist():
        site = sites.site_of(new := row_of(rivals.modes, k)[0])
        added = live[site[modes[site] == sites.sound[site]]]
        for dropped in live[site[new == sites.sound[site]]].tolist():
            if owner[dropped] not in owner[added]:
                instead.setdefault(dropped, []).extend(added.tolist())
    return {k: np.array([*dict.fromkeys(others)]) for k, others in instead.items() if others}
