"""One pass of the search over all sites.

1. Find the rise of every likely change of a single site.
2. Take as seeds all errors, and the sound sites whose change would lower the objective.
3. Challenge each seed within its region, and adopt what is better.

A pass works on one linearisation, and never solves the model itself. The caller fits anew under
what was adopted, until a pass adopts nothing. The rivals of that last pass give the posterior.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..kernels import kernel, subkernel
from ..solver.sparse import kernel_layout, owners
from .challenge import LEAST_GAIN, MOST_TRIES, Region, challenge, copy, empty_region, move, rise_of
from .equations import Equations, begin_push, end_push, fill_block
from .moves import misfit_of
from .regions import Places, Regions, regions_around
from .rivals import WINDOW, Log, Rivals, note
from .sites import Sites

_SAME_LEAD = 2.0  # a smaller change of an error's lead, or of a cost, calls for no new challenge
_SAME_SHARE = 0.02  # of a large lead, likewise
_UNLIKELIEST = 1e3  # the largest rise that is worth knowing
_MOST_MOVED_COLUMNS = 100  # near one seed in one pass; with more, the seed waits for the next


class Challenged(NamedTuple):
    """The errors that have stood their challenge, so that the next pass need not repeat it.

    Attributes:
        lead: For each site, by how much its error then beat the sound mode; NaN if it is due.
        rivals: Those that the challenges have found.
        cost, modes: The cost of each mode at the time, and the explanation.
    """

    lead: Floats
    rivals: Rivals
    cost: Floats
    modes: Ints

    def under(self, modes: Ints, sites: Sites, places: Places) -> "Challenged":
        """Return what still holds under other modes. An error is due again if another has come or
        gone close to it, or if a site of one of its rivals has moved."""
        known, lead = len(self.modes), self.lead.copy()
        has_moved = modes[:known] != self.modes
        if has_moved.any():
            moved = has_moved[sites.site_of(self.rivals.modes.indices)]
            lead[self.rivals.seed[owners(self.rivals.modes.indptr)[moved]]] = np.nan
            lead[_is_unsettled(self.modes, modes, sites, places)[:known]] = np.nan
        return self._replace(lead=lead, modes=modes[:known])


class Found(NamedTuple):
    """What a pass has found.

    Attributes:
        modes: The explanation that it has adopted.
        rivals: Of the explanation from which it started. They hold only if nothing was adopted.
        suspects: The sites that have an error, nearly have one, or could replace one.
    """

    modes: Ints
    rivals: Rivals
    suspects: Ints
    challenged: Challenged


def search(
    model: Equations,
    sites: Sites,
    places: Places,
    modes: Ints,
    may_enter: Mask,
    before: Challenged | None = None,
) -> Found:
    """Return a better explanation than `modes`, or the same. The `model` was fitted under `modes`.

    A mode is adopted only where `may_enter` allows it. It can be a rival in any case. `before` is
    what an earlier pass has challenged. Sites may have been added since, after the others.
    """
    singles = _single_changes(model, sites, modes, may_enter)
    seeds = singles.take(_seeds(sites, places, modes, singles, may_enter))
    lead = np.full(len(modes), np.nan)
    lead[seeds.seed] = seeds.rise
    before = before and before.under(modes, sites, places)
    stands, rivals = _still_standing(before, sites, places, lead)

    adopted, is_suspect = modes.copy(), np.zeros(len(modes), bool)
    if (is_due := ~stands[seeds.seed]).any():
        regions = regions_around(model, sites, places, modes, seeds, is_due)
        rivals = [_challenge_regions(model, sites, places, may_enter, regions, adopted), *rivals]
        is_suspect[regions.suspects] = True
    challengers = Rivals.joined([singles.take(modes[:0]), *rivals])

    is_suspect[singles.seed[singles.rise < WINDOW / 2]] = True
    is_suspect &= ~_is_unsettled(modes, adopted, sites, places)
    suspects = np.flatnonzero(is_suspect | (adopted != sites.sound))
    challenged = Challenged(lead, challengers, sites.cost, modes).under(adopted, sites, places)
    return Found(adopted, Rivals.joined([singles, challengers]), suspects, challenged)


def rises_of(model: Equations, sites: Sites, modes: Ints, chosen: Ints) -> Rivals:
    """Return as a rival the change to each of these modes alone, however unlikely it is."""
    cost = np.full(len(sites.cost), np.inf)
    cost[modes], cost[chosen] = sites.cost[modes], sites.cost[chosen] - _UNLIKELIEST
    singles = _single_changes(model, sites._replace(cost=cost), modes, np.ones(len(cost), bool))
    singles = singles.take(np.flatnonzero(np.isin(singles.modes.indices, chosen)))
    return singles._replace(rise=singles.rise + _UNLIKELIEST)


def _challenge_regions(
    model: Equations, sites: Sites, places: Places, may_enter: Mask, regions: Regions, modes: Ints
) -> Rivals:
    """Write what is adopted to `modes`, and return the rivals."""
    widths = regions.members @ np.diff(sites.column)
    tries, widest = 2 * (MOST_TRIES + 2), int(widths.max()) + _MOST_MOVED_COLUMNS
    log = Log.with_room(tries * len(widths), tries * int(widths.sum()))
    region = empty_region(sites, modes, may_enter, widest)
    given = model, sites, places, modes.copy(), kernel_layout(regions.members)[:2], regions.nearby
    _challenge_all(*given, region, _room(model, widest), modes, log)
    return log.rivals(sites)


def _still_standing(
    before: Challenged | None, sites: Sites, places: Places, lead: Floats
) -> tuple[Mask, list[Rivals]]:
    """Return the errors whose last challenge still holds, and the rivals that it found.

    It holds if the error leads by as much as then, and no site nearby is new or has got cheaper.
    """
    stands = np.zeros(len(lead), bool)
    if before is None:
        return stands, []
    known = len(before.lead)
    stands[:known] = np.abs(lead[:known] - before.lead) < _SAME_LEAD + _SAME_SHARE * before.lead
    cheaper = np.flatnonzero(sites.cost[: len(before.cost)] < before.cost - _SAME_LEAD)
    has_changed = np.arange(len(lead)) >= known
    has_changed[sites.site_of(cheaper)] = True
    stands &= ~_close_to(has_changed, places)
    return stands, [before.rivals.take(np.flatnonzero(stands[before.rivals.seed]))]


def _is_unsettled(before: Ints, after: Ints, sites: Sites, places: Places) -> Mask:
    """Return the sites close to which an error has come or gone. `after` may have more sites."""
    had_error = np.pad(before != sites.sound[: len(before)], (0, len(after) - len(before)))
    return _close_to(had_error != (after != sites.sound), places)


def _close_to(chosen: Mask, places: Places) -> Mask:
    """Return the sites that are at most two places away from these."""
    is_close = np.bincount(places.of_site[chosen], minlength=len(places.site_start) - 1) > 0
    for _ in range(2 if is_close.any() else 0):
        is_close[places.neighbour[is_close.repeat(np.diff(places.neighbour_start))]] = True
    return is_close[places.of_site]


def _single_changes(model: Equations, sites: Sites, modes: Ints, may_enter: Mask) -> Rivals:
    """Return the likely changes of single sites, and the change that takes back each error."""
    widths = np.diff(sites.column)
    log = Log.with_room(len(sites.cost), int(widths @ np.diff(sites.mode)))
    widest = int(widths.max(initial=1))
    region = empty_region(sites, modes, may_enter, widest)
    _list_single_changes(model, sites, modes, region, _room(model, widest), log)
    return log.rivals(sites)


def _seeds(sites: Sites, places: Places, modes: Ints, singles: Rivals, may_enter: Mask) -> Ints:
    """Return the single changes that stand for the seeds, with the largest effect first.

    A new error smears over its neighbours, so only the best one at each place is a seed.
    """
    mode, site = singles.modes.indices, singles.seed
    is_new = (modes[site] == sites.sound[site]) & (singles.rise < -LEAST_GAIN) & may_enter[mode]
    new = np.flatnonzero(is_new)
    new = new[np.argsort(singles.rise[new], kind="stable")]
    new = new[np.sort(np.unique(places.of_site[site[new]], return_index=True)[1])]
    errors = np.flatnonzero((mode == sites.sound[site]) & np.isfinite(singles.misfit))
    return np.append(new, errors[np.argsort(-singles.misfit[errors], kind="stable")])


def _room(model: Equations, columns: int) -> Floats:
    return np.empty(len(model.forward) * columns)


@kernel
def _list_single_changes(
    model: Equations, sites: Sites, modes: Ints, region: Region, y: Floats, log: Log
) -> None:
    for site in range(len(modes)):
        sound = sites.mode[site]
        if modes[site] == sound and not _may_be_likely(model, sites, site):
            continue
        region.size[0], region.members[0] = 1, site
        _enter(model, sites, modes, modes, region, 0, y)
        for mode in range(sound, sites.mode[site + 1]):
            rise = rise_of(sites, region, region.present, 0, mode)
            if rise < (np.inf if mode == sound else WINDOW):
                copy(region, region.present, region.trial)
                move(sites, region, region.trial, 0, mode)
                note(log, sites, region.members[:1], region.present, region.trial, rise)
        _count_errors(sites, modes, region, 1)


@subkernel
def _may_be_likely(model: Equations, sites: Sites, site: int) -> bool:
    """Return whether a sound site might have a likely error, with each column taken on its own.

    A rare error has to come closer, since it takes a solve and seldom matters as a rival.
    """
    sound, first = sites.mode[site], sites.column[site]
    for mode in range(sound + 1, sites.mode[site + 1]):
        rise, determinant = sites.cost[mode] - sites.cost[sound], 1.0
        window = WINDOW if rise < WINDOW else WINDOW / 2
        for i in range(sites.column[site + 1] - first if rise < np.inf else 0):
            b, normal = model.b[first + i], model.diagonal[first + i]
            mean = sites.mean[sites.at[mode] + i] - sites.mean[sites.at[sound] + i]
            variance = sites.variance[sites.at[mode] + i] - sites.variance[sites.at[sound] + i]
            rise += misfit_of(b, normal, mean, variance)
            determinant *= 1 + variance * normal
        may_pay = determinant < 1 or rise < window  # which saves most logarithms
        if may_pay and rise + np.log(max(determinant, 1e-300)) < window:
            return True
    return False


@kernel
def _challenge_all(
    model: Equations,
    sites: Sites,
    places: Places,
    fitted: Ints,
    regions: tuple[Ints, Ints],
    nearby: tuple[Ints, Ints],
    region: Region,
    y: Floats,
    modes: Ints,
    log: Log,
) -> None:
    """Challenge each region in turn, and write what is adopted to `modes`.

    A site moves once in a pass. Later regions see that move as a fixed shift of the residuals,
    which will do if it is far away. So before a region adopts anything, it is challenged again
    with the moves nearby taken exactly.
    """
    (start, member), (place_start, place) = regions, nearby
    for k in range(len(start) - 1):
        members = member[start[k] : start[k + 1]]
        if modes[members[0]] != fitted[members[0]]:
            continue
        region.size[0], moved = len(members), 0
        for i in range(len(members)):
            region.members[i] = members[i]
            region.is_held[i] = modes[members[i]] != fitted[members[i]]
        logged = log.filled[0]
        for is_final in (False, True):
            log.filled[0] = logged  # the rivals of a challenge that is repeated do not hold
            _enter(model, sites, fitted, modes, region, moved, y)
            is_better = challenge(sites, region, log)
            if is_better and not is_final:
                near = place[place_start[k] : place_start[k + 1]]
                moved = _list_moved(sites, places, near, fitted, modes, region)
            if is_better and (is_final or moved == 0):
                _adopt(model, sites, fitted, modes, region)
            _count_errors(sites, modes, region, 1)
            if moved <= 0:
                break


@subkernel
def _list_moved(
    sites: Sites, places: Places, near: Ints, fitted: Ints, modes: Ints, region: Region
) -> int:
    """List after a region's members the other sites at these places that have moved.

    Return how many they are, or −1 if they are too many.
    """
    count, columns, members = 0, 0, region.members[: region.size[0]]
    for place in near:
        for site in places.site[places.site_start[place] : places.site_start[place + 1]]:
            is_listed = modes[site] == fitted[site]
            for member in members[: 0 if is_listed else len(members)]:
                is_listed |= member == site
            if not is_listed:
                columns += sites.column[site + 1] - sites.column[site]
                if columns > _MOST_MOVED_COLUMNS:
                    return -1
                region.members[len(members) + count], count = site, count + 1
    return count


@subkernel
def _enter(
    model: Equations, sites: Sites, fitted: Ints, modes: Ints, region: Region, moved: int, y: Floats
) -> None:
    """Fill the present block of a region: under the `fitted` modes, and then moved to `modes`.

    After the members are listed `moved` further sites that have moved. They take part only here.
    """
    region.size[0] += moved
    present, size = region.present, 0
    for member in range(region.size[0]):
        site = region.members[member]
        for column in range(sites.column[site], sites.column[site + 1]):
            region.columns[size], size = column, size + 1
        region.first[member + 1], present.modes[member] = size, fitted[site]
    if size == 1 and model.is_exact[region.columns[0]] and not model.has_moved[0]:
        present.b[0] = model.b[region.columns[0]]
        present.normal[0, 0] = model.diagonal[region.columns[0]]
    else:
        fill_block(model, region.columns[:size], y, present)
    for member in range(region.size[0]):
        move(sites, region, present, member, modes[region.members[member]])
    region.size[0] -= moved
    _count_errors(sites, modes, region, -1)


@subkernel
def _adopt(model: Equations, sites: Sites, fitted: Ints, modes: Ints, region: Region) -> None:
    """Take the best explanation of a region into `modes`, and its shifts into the model."""
    best, changes = region.best, region.trial.b
    for member in range(region.size[0]):
        site, first = region.members[member], region.first[member]
        modes[site] = best.modes[member]
        for local in range(first, region.first[member + 1]):
            old, new = sites.at[fitted[site]] + local - first, sites.at[modes[site]] + local - first
            shift = sites.mean[new] - sites.mean[old]
            shift += (sites.variance[new] - sites.variance[old]) * best.b[local]
            changes[local] = shift - model.shift[region.columns[local]]
            model.shift[region.columns[local]] = shift
    columns = region.columns[: region.first[region.size[0]]]
    end_push(model, columns, begin_push(model, columns, changes), True)


@subkernel
def _count_errors(sites: Sites, modes: Ints, region: Region, sign: int) -> None:
    """Add the errors of a region to the count of those outside, or take them off it."""
    for site in region.members[: region.size[0]]:
        if sites.group[site] >= 0 and modes[site] != sites.mode[site]:
            region.outside[sites.group[site]] += sign
