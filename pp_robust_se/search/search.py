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
from ..solver.sparse import kernel_layout
from .challenge import LEAST_GAIN, MOST_TRIES, Region, challenge, copy, empty_region, move, rise_of
from .equations import Equations, begin_push, end_push, fill_block
from .moves import misfit_of
from .regions import Places, regions_around
from .rivals import WINDOW, Log, Rivals, note
from .sites import Sites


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


def search(model: Equations, sites: Sites, places: Places, modes: Ints, may_enter: Mask) -> Found:
    """Return a better explanation than `modes`, or the same one, under which the `model` was fitted.

    A mode is adopted only where `may_enter` allows it. It can be a rival in any case.
    """
    singles = _single_changes(model, sites, modes, may_enter)
    effects = singles.take(_seeds(sites, places, modes, singles, may_enter))
    likely = singles.take(np.flatnonzero(singles.rise < WINDOW))
    close = sites.site_of(likely.modes.indices[likely.rise < WINDOW / 2])
    if not len(effects.rise):
        return Found(modes, likely, close)

    regions = regions_around(model, sites, places, modes, effects)
    widths = regions.members @ np.diff(sites.column)
    tries, widest = MOST_TRIES + 2, int(widths.max())
    log = Log.with_room(tries * len(widths), tries * int(widths.sum()))
    region, adopted = empty_region(sites, modes, may_enter, widest), modes.copy()
    members = kernel_layout(regions.members)[:2]
    _challenge_all(model, sites, modes, members, region, _room(model, widest), adopted, log)
    suspects = np.concatenate([close, regions.suspects, np.flatnonzero(adopted != sites.sound)])
    return Found(adopted, Rivals.joined([likely, log.rivals(sites)]), suspects)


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
    mode = singles.modes.indices
    site = sites.site_of(mode)
    is_new = (modes[site] == sites.sound[site]) & (singles.rise < -LEAST_GAIN) & may_enter[mode]
    new = np.flatnonzero(is_new)
    new = new[np.argsort(singles.rise[new], kind="stable")]
    new = new[np.sort(np.unique(places.of_site[site[new]], return_index=True)[1])]
    errors = np.flatnonzero(mode == sites.sound[site])
    return np.append(new, errors[np.argsort(-singles.misfit[errors], kind="stable")])


def _room(model: Equations, columns: int) -> Floats:
    return np.empty(len(model.forward) * columns)


@kernel
def _list_single_changes(
    model: Equations, sites: Sites, modes: Ints, region: Region, y: Floats, log: Log
) -> None:
    region.size[0] = 1
    for site in range(len(modes)):
        sound = sites.mode[site]
        if modes[site] == sound and not _may_be_likely(model, sites, site):
            continue
        region.members[0] = site
        _enter(model, sites, modes, modes, region, y)
        for mode in range(sound, sites.mode[site + 1]):
            rise = rise_of(sites, region, region.present, 0, mode)
            if rise < (np.inf if mode == sound else WINDOW):
                copy(region, region.present, region.trial)
                move(sites, region, region.trial, 0, mode)
                note(log, sites, region.members[:1], region.present, region.trial, rise)
        _count_errors(sites, modes, region, 1)


@subkernel
def _may_be_likely(model: Equations, sites: Sites, site: int) -> bool:
    """Return whether a sound site might have a likely error, with each column taken on its own."""
    sound, first = sites.mode[site], sites.column[site]
    for mode in range(sound + 1, sites.mode[site + 1]):
        rise, determinant = sites.cost[mode] - sites.cost[sound], 1.0
        for i in range(sites.column[site + 1] - first if rise < np.inf else 0):
            b, normal = model.b[first + i], model.diagonal[first + i]
            mean = sites.mean[sites.at[mode] + i] - sites.mean[sites.at[sound] + i]
            variance = sites.variance[sites.at[mode] + i] - sites.variance[sites.at[sound] + i]
            rise += misfit_of(b, normal, mean, variance)
            determinant *= 1 + variance * normal
        if determinant < 1 or rise < WINDOW:
            if rise + np.log(max(determinant, 1e-300)) < WINDOW:
                return True
    return False


@kernel
def _challenge_all(
    model: Equations,
    sites: Sites,
    fitted: Ints,
    regions: tuple[Ints, Ints],
    region: Region,
    y: Floats,
    modes: Ints,
    log: Log,
) -> None:
    """Challenge each region in turn. Each sees what was adopted before it, which is in `modes`."""
    start, member = regions
    for k in range(len(start) - 1):
        region.size[0] = start[k + 1] - start[k]
        for i in range(region.size[0]):
            region.members[i] = member[start[k] + i]
        _enter(model, sites, fitted, modes, region, y)
        challenge(sites, region, log)
        _adopt(model, sites, fitted, modes, region)
        _count_errors(sites, modes, region, 1)


@subkernel
def _enter(
    model: Equations, sites: Sites, fitted: Ints, modes: Ints, region: Region, y: Floats
) -> None:
    """Fill the present block of a region: under the `fitted` modes, and then moved to `modes`."""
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
    _count_errors(sites, modes, region, -1)


@subkernel
def _adopt(model: Equations, sites: Sites, fitted: Ints, modes: Ints, region: Region) -> None:
    """Take the best explanation of a region into `modes`, and its shifts into the model."""
    best, changes, has_moved = region.best, region.trial.b, False
    for member in range(region.size[0]):
        site = region.members[member]
        has_moved |= modes[site] != best.modes[member]
        modes[site] = best.modes[member]
    if not has_moved:
        return
    for member in range(region.size[0]):
        site, first = region.members[member], region.first[member]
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
