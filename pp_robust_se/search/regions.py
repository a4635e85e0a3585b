"""Which sites could stand in for a seed, and so belong to its region.

A seed has an *effect* on the residuals: that of its error or, if it is still sound, that of its
best error. The *share* of another site is the part of that effect which it could explain instead.
All figures here take each column on its own and are optimistic. They only choose whom the exact
search looks at.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..kernels import kernel, subkernel
from ..solver.by_reference import by_reference
from ..solver.sparse import from_entries, kernel_layout, owners, selection, transposed
from .challenge import PARTIAL_SHARE
from .equations import Equations, begin_push, end_push, push
from .moves import misfit_of
from .rivals import WINDOW, Rivals
from .sites import Sites

_NEAREST_PLACES = 25  # whose sites each seed is compared with, however many seeds there are
_VISITS = 3  # with few seeds they look further, until the average place has had so many visits
_MOST_LINKS = 2000  # of one seed
_LEAST_SHARE = 0.02  # below which two sites do not affect each other
_LIVE_SHARE = 0.2  # of some site at a place, from which the seed's effect has not died out there
_WHOLE_WITHIN = 0.02, 0.15  # the share of a large effect, and of a small one, that may be left over
_LEAST_PURE = 0.4  # the least share of a clear error's misfit that is taken as signal, not noise
_AT_A_TURN = 3  # sites of one family that join a region before the other families have a turn
_MOST_OF_A_SORT = 8  # in one region: of each sort of stand-in, of errors, and of further neighbours


@by_reference
class Places(NamedTuple):
    """A graph that says which sites lie near each other. Each site stands at one of its places."""

    of_site: Ints
    neighbour_start: Ints
    neighbour: Ints
    site_start: Ints
    site: Ints

    @classmethod
    def on(cls, adjacency: sp.csr_array, of_site: Ints) -> "Places":
        sites = transposed(selection(of_site, adjacency.shape[0]))
        return cls(of_site, *kernel_layout(adjacency)[:2], *kernel_layout(sites)[:2])


@by_reference
class _Links(NamedTuple):
    """Seed k is coupled to the sites `start[k]:start[k + 1]`, with these shares.

    `best_case` is the least that the objective could be with such a site in the seed's place, above
    what it would be if the seed's effect were explained for nothing. The places that seed k has
    visited are `place_start[k]:place_start[k + 1]`.
    """

    start: Ints
    site: Ints
    share: Floats
    best_case: Floats
    place_start: Ints
    place: Ints


class Regions(NamedTuple):
    """One row for each seed.

    Attributes:
        members: Seeds × sites, with each seed first.
        nearby: The starts and the entries of seeds × places, with the places that are near each.
        suspects: The sites that could replace a seed if the size of their error cost nothing.
    """

    members: sp.csr_array
    nearby: tuple[Ints, Ints]
    suspects: Ints


def regions_around(
    model: Equations, sites: Sites, places: Places, modes: Ints, effects: Rivals, is_due: Mask
) -> Regions:
    """Return the region of each seed that is due. Its effect takes an error back, or adds one.

    A region has its seed, the best stand-ins, the errors that are coupled to any of those and, if
    the seed has a serious stand-in, the sites that are next most strongly coupled to it.
    """
    # The price of an error is what would be saved if something else explained its effect.
    is_error, price_at = modes != sites.sound, np.zeros(len(modes))
    price_at[effects.seed] = np.abs(effects.misfit - effects.rise) * is_error[effects.seed]
    reach = max(_NEAREST_PLACES, _VISITS * len(places.site_start) // len(is_due))
    effects = effects.take(np.flatnonzero(is_due))
    seeds, saving = effects.seed, np.abs(effects.misfit)
    price = np.abs(effects.misfit - effects.rise)
    links = _links_of(model, sites, places, modes, effects, reach)
    seed, site, share, best_case = owners(links.start), links.site, links.share, links.best_case

    # A stand-in also earns the price of each other error that it can replace, or that is coupled.
    is_partial = (share > PARTIAL_SHARE) & ~is_error[site]
    earned = is_partial * share * price_at[seeds[seed]]
    credit = np.bincount(site, earned, len(modes))[site] - earned
    coupled = np.bincount(seed, (share > PARTIAL_SHARE**2) * price_at[site], len(seeds))
    stands_in = is_partial & (best_case - credit < (price + coupled)[seed] + WINDOW)
    left = np.clip(WINDOW / (saving + 1e-9), *_WHOLE_WITHIN)
    is_whole = is_partial & (1 - share < left[seed])
    is_suspect = is_whole.copy()
    cheapest = sites.cheapest_errors(site[is_whole])
    is_suspect[is_whole] = cheapest < (credit + price[seed] + WINDOW / 2)[is_whole]
    # A site whose N is only sampled has too good a best case, so those compete among themselves.
    is_exact = (model.is_exact[sites.column[:-1]] & (np.diff(sites.column) == 1))[site]
    sorts = (stands_in | is_suspect) & is_exact, (stands_in | is_suspect) & ~is_exact
    family = sites.family[site]
    stand_ins = np.concatenate([_best(seed, best_case - credit, each, family) for each in sorts])

    # An error joins if it is coupled to the seed, or if one of the stand-ins could replace it too.
    shape = len(seeds), len(modes)
    to_stand_ins = sp.csr_array((share[stand_ins], (seed[stand_ins], site[stand_ins])), shape)
    shared = np.flatnonzero((earned > 0) & (credit > 0))
    to_errors = sp.csr_array((share[shared], (site[shared], seeds[seed[shared]])), (shape[1],) * 2)
    direct = np.flatnonzero(is_error[site])
    errors = sp.csr_array((share[direct], (seed[direct], site[direct])), shape)
    errors = (errors + to_stand_ins @ to_errors).tocoo()
    nearest = _best(errors.row, -errors.data, errors.col != seeds[errors.row], 0 * errors.row)

    is_contested = np.bincount(seed[stands_in], minlength=len(seeds)) > 0
    is_left = is_contested[seed] & ~is_error[site]
    is_left[stand_ins] = False
    others = _best(seed, -share, is_left, family)
    rows = [np.arange(len(seeds)), seed[stand_ins], errors.row[nearest], seed[others]]
    members = [seeds, site[stand_ins], errors.col[nearest], site[others]]
    in_order = _in_order(np.concatenate(rows), np.concatenate(members), shape)
    return Regions(in_order, (links.place_start, links.place), site[is_suspect])


def _best(seed: Ints, rank: Floats, among: Mask, family: Ints) -> Ints:
    """Return the entries `among` these that have the lowest ranks of their seed.

    The families take turns, so that many sites of one family cannot crowd out the others.
    """
    chosen = np.flatnonzero(among)
    own = seed[chosen] * (family.max(initial=0) + 1) + family[chosen]
    order = np.lexsort((rank[chosen], own))
    chosen, turn = chosen[order], _positions_in(own[order]) // _AT_A_TURN
    chosen = chosen[np.lexsort((rank[chosen], turn, seed[chosen]))]
    return chosen[_positions_in(seed[chosen]) < _MOST_OF_A_SORT]


def _positions_in(groups: Ints) -> Ints:
    """Return the position of each entry within its group. The groups must be in order."""
    return np.arange(len(groups)) - groups.searchsorted(groups)


def _in_order(rows: Ints, members: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """Return each pair once, where it first appears."""
    first = np.sort(np.unique(rows * shape[1] + members, return_index=True)[1])
    return from_entries(np.ones(len(first)), rows[first], members[first], shape)


def _links_of(
    model: Equations, sites: Sites, places: Places, modes: Ints, effects: Rivals, reach: int
) -> _Links:
    seeds = effects.seed
    room = max(reach, _MOST_LINKS) * len(seeds)
    start, place_start = np.zeros((2, len(seeds) + 1), np.int64)
    site, place = np.empty((2, room), np.int64)
    share, best_case = np.empty((2, room))
    links = _Links(start, site, share, best_case, place_start, place)
    queue, quiet, visited = np.full((3, len(places.site_start)), -1)
    widest = np.empty(np.diff(sites.column).max())
    given = model, sites, places, modes, seeds, kernel_layout(effects.shifts), effects.misfit
    _list_links(*given, reach, queue, quiet, visited, widest, links)
    return links._replace(
        site=site[: start[-1]], share=share[: start[-1]], best_case=best_case[: start[-1]]
    )


@kernel
def _list_links(
    model: Equations,
    sites: Sites,
    places: Places,
    modes: Ints,
    seeds: Ints,
    shifts: tuple[Ints, Ints, Floats],
    misfits: Floats,
    reach: int,
    queue: Ints,
    quiet: Ints,
    visited: Ints,
    pushes: Floats,
    links: _Links,
) -> None:
    """Visit up to `reach` places around each seed, breadth first, and list the coupled sites.

    The visit goes no further where the seed's effect has died out for two places in a row.
    """
    start, column, shift = shifts
    for k in range(len(seeds)):
        seed, own = seeds[k], column[start[k] : start[k + 1]]
        mark = begin_push(model, own, shift[start[k] : start[k + 1]])
        was_free, links.start[k + 1] = _only_frees(sites, seed, modes[seed]), links.start[k]
        size = abs(misfits[k]) + 1e-9
        if not was_free:  # the misfit of a fixed size also holds noise, which no site shares
            pure = 0.0
            for i in range(len(own)):
                pure -= shift[start[k] + i] * push(model, own[i])
            size = min(max(pure, size * _LEAST_PURE), size)
        effect = misfits[k], size
        queue[0], visited[places.of_site[seed]] = places.of_site[seed], k
        head, tail, quiet[0] = 0, 1, -1
        while head < min(tail, reach):
            place, head, listed = queue[head], head + 1, links.start[k + 1]
            here = places.site[places.site_start[place] : places.site_start[place + 1]]
            for site in here:
                if site != seed and links.start[k + 1] - links.start[k] < _MOST_LINKS:
                    _link(model, sites, site, modes[site], effect, was_free, pushes, k, links)
            links.place[links.place_start[k] + head - 1] = place
            in_a_row = quiet[head - 1] + (len(here) > 0)
            for n in range(listed, links.start[k + 1]):
                in_a_row = 0 if links.share[n] > _LIVE_SHARE else in_a_row
            for n in range(places.neighbour_start[place], places.neighbour_start[place + 1]):
                if visited[places.neighbour[n]] != k and in_a_row < 2:
                    visited[places.neighbour[n]], queue[tail] = k, places.neighbour[n]
                    quiet[tail], tail = in_a_row, tail + 1
        links.place_start[k + 1] = links.place_start[k] + head
        end_push(model, own, mark, False)


@subkernel
def _only_frees(sites: Sites, site: int, mode: int) -> bool:
    """Return whether a mode widens some priors of the sound mode, and narrows none."""
    widens = narrows = False
    for i in range(sites.column[site + 1] - sites.column[site]):
        more = sites.variance[sites.at[mode] + i] - sites.variance[sites.at[sites.mode[site]] + i]
        widens, narrows = widens or more > 0, narrows or more < 0
    return widens and not narrows


@subkernel
def _link(
    model: Equations,
    sites: Sites,
    site: int,
    mode: int,
    effect: tuple[float, float],
    was_free: bool,
    pushes: Floats,
    k: int,
    links: _Links,
) -> None:
    """List a site for the k-th seed, if the two are coupled.

    The `effect` is the misfit of the seed's change, and what that would be without noise. To
    take back a free value also raises N of the site, by push² over the misfit.
    """
    first, saving, odds = sites.column[site], abs(effect[0]) + 1e-9, 0.0
    for i in range(sites.column[site + 1] - first):
        pushes[i], normal = push(model, first + i), model.diagonal[first + i]
        # A free value takes up nearly all of a push, so its own b shows only a small part.
        normal *= max(1 - sites.variance[sites.at[mode] + i] * normal, 1e-12)
        odds += pushes[i] ** 2 / (effect[1] * normal + 1e-300)
    share = odds / (1 + odds) if was_free else min(odds, 1.0)
    if not share > _LEAST_SHARE:
        return

    best_case = np.inf
    for other in range(sites.mode[site] + 1, sites.mode[site + 1] if share > PARTIAL_SHARE else 0):
        price, explained, opposed = sites.cost[other] - sites.cost[mode], 0.0, 0.0
        narrows = False
        for i in range(sites.column[site + 1] - first):
            b = model.b[first + i] + (pushes[i] if effect[0] > 0 else 0.0)
            normal = model.diagonal[first + i] + (pushes[i] ** 2 / saving if was_free else 0.0)
            mean = sites.mean[sites.at[other] + i] - sites.mean[sites.at[mode] + i]
            variance = sites.variance[sites.at[other] + i] - sites.variance[sites.at[mode] + i]
            normal = min(normal, model.diagonal[first + i]) if variance < 0 else normal
            narrows |= variance < 0
            price += np.log(max(1 + variance * normal, 1e-12))
            misfit = misfit_of(b, normal, mean, variance)
            explained, opposed = explained + max(-misfit, 0.0), opposed + max(misfit, 0.0)
        if narrows:  # its columns mean little on their own, so the nearest such sites come first
            price, explained, opposed = WINDOW, saving, 0.0
        unexplained = saving - min(explained, share * saving) + opposed
        if explained > PARTIAL_SHARE * saving:  # one more error may explain a small rest
            unexplained = min(unexplained, max(price, WINDOW) + np.log1p(unexplained))
        best_case = min(best_case, price + unexplained)
    n = links.start[k + 1]
    links.site[n] = site
    links.share[n] = share
    links.best_case[n] = best_case
    links.start[k + 1] = n + 1
