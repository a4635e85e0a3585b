"""The search within one *region*: a few sites that can stand in for each other.

The first site of a region is its *seed*. To challenge the seed is to take its error back, to put
each stand-in in its place, and to let all other sites of the region move. So one error can give way
to several, and several to one. The best result is adopted, and the others are its rivals.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Mask
from ..kernels import subkernel
from ..solver.by_reference import by_reference
from .moves import Block, change_mode, copy_block, empty_block
from .rivals import WINDOW, Log, note
from .sites import Sites

LEAST_GAIN = 0.05  # a smaller fall of the objective is a tie
MOST_TRIES = 32  # stand-ins for one seed
PARTIAL_SHARE = 0.25  # of a seed's effect, from which a site may replace it with one more error
_QUIET = 2.0  # a normalised residual below which no error can pay
_MOST_MOVES = 30  # in one descent


@by_reference
class Region(NamedTuple):
    """The sites of the region in hand, and room to work on them.

    Attributes:
        members: Its sites. Only the first `size[0]` entries are in use.
        first: Where the columns of each member begin in a block, and last where they all end.
        columns: The number that each column of a block has in A.
        is_held: The members that may not move.
        outside: For each group of sites, how many errors it has outside the region.
        may_enter: For each mode, whether an explanation that newly has it may be adopted.
    """

    size: Ints
    members: Ints
    first: Ints
    columns: Ints
    is_held: Mask
    outside: Ints
    may_enter: Mask
    present: Block
    without_seed: Block
    trial: Block
    best: Block
    one_site: Block


def empty_region(sites: Sites, modes: Ints, may_enter: Mask, columns: int) -> Region:
    """Return room for any region of up to so many columns."""
    groups = sites.group[(modes != sites.sound) & (sites.group >= 0)]
    errors = np.bincount(groups, minlength=sites.group.max(initial=0) + 1)
    numbers = np.zeros((4, columns + 1), np.int64)
    blocks = (empty_block(columns) for _ in range(5))
    return Region._make([*numbers, np.zeros(columns, bool), errors, may_enter, *blocks])


@subkernel
def challenge(sites: Sites, region: Region, log: Log) -> bool:
    """Log the explanations of a region. If one is better, leave it in `region.best` and say so."""
    present, without, trial = region.present, region.without_seed, region.trial
    copy(region, present, trial)
    least = _finish(sites, region, log, 0.0, 0.0)

    sound = sites.mode[region.members[0]]
    own_price, saving = parts_of(sites, region, present, 0, sound)
    taken_back, credit = own_price + saving, _price_of_others(sites, region) - own_price
    if taken_back == np.inf:
        return least < 0
    copy(region, present, without)
    move(sites, region, without, 0, sound)
    copy(region, without, trial)
    region.is_held[0], tries = True, 0
    least = _finish(sites, region, log, taken_back, least)

    for member in range(region.size[0]):
        if member > 0 and region.is_held[member]:
            continue
        site, likeliest = region.members[member], _likeliest_error(sites, region, member)
        for mode in range(sites.mode[site] + 1, sites.mode[site + 1]):
            if mode == present.modes[member] or tries == MOST_TRIES:
                continue
            price, misfit = parts_of(sites, region, without, member, mode)
            rise, unexplained = taken_back + price + misfit, saving + misfit

            # A stand-in is tried if it could come close in the best case: all other errors become
            # needless, and one more error of its own price explains what it leaves.
            if unexplained < (1 - PARTIAL_SHARE) * saving:
                unexplained = min(unexplained, max(price, WINDOW))
            if rise < WINDOW or (mode == likeliest and price + unexplained - credit < WINDOW):
                copy(region, without, trial)
                move(sites, region, trial, member, mode)
                region.is_held[member], tries = True, tries + 1
                least = _finish(sites, region, log, rise, least)
                region.is_held[member] = member == 0
    region.is_held[0] = False
    return least < 0


@subkernel
def _price_of_others(sites: Sites, region: Region) -> float:
    """Return what the errors of a region cost beside that of the seed."""
    total = 0.0
    for member in range(1, region.size[0]):
        sound = sites.mode[region.members[member]]
        total += max(-parts_of(sites, region, region.present, member, sound)[0], 0.0)
    return total


@subkernel
def _likeliest_error(sites: Sites, region: Region, member: int) -> int:
    """Return the new error of a member that fits best once the seed's error is taken back."""
    site, likeliest, least = region.members[member], -1, np.inf
    for mode in range(sites.mode[site] + 1, sites.mode[site + 1]):
        if mode != region.present.modes[member]:
            rise = rise_of(sites, region, region.without_seed, member, mode)
            if rise < least:
                likeliest, least = mode, rise
    return likeliest


@subkernel
def _finish(sites: Sites, region: Region, log: Log, rise: float, least: float) -> float:
    """Descend from the trial, which has this rise, and log its end. Return the least rise yet."""
    if rise == np.inf:
        return least
    trial, is_allowed = region.trial, True
    rise += _descend(sites, region, trial)
    if rise < WINDOW:
        note(log, sites, region.members[: region.size[0]], region.present, trial, rise)
    for member in range(region.size[0]):
        mode = trial.modes[member]
        is_allowed &= mode == region.present.modes[member] or region.may_enter[mode]
    if is_allowed and rise < least - LEAST_GAIN:
        copy(region, trial, region.best)
        return rise
    return least


@subkernel
def _descend(sites: Sites, region: Region, block: Block) -> float:
    """Make the best single move for as long as one lowers the objective. Return the whole rise."""
    total = 0.0
    for _ in range(_MOST_MOVES):
        least, best_member, best_mode = -LEAST_GAIN, -1, -1
        for member in range(region.size[0]):
            site = region.members[member]
            is_quiet = block.modes[member] == sites.mode[site] and _is_quiet(region, block, member)
            if is_quiet or region.is_held[member]:
                continue
            for mode in range(sites.mode[site], sites.mode[site + 1]):
                if region.may_enter[mode]:
                    rise = rise_of(sites, region, block, member, mode)
                    if rise < least:
                        least, best_member, best_mode = rise, member, mode
        if best_member < 0:
            break
        move(sites, region, block, best_member, best_mode)
        total += least
    return total


@subkernel
def _is_quiet(region: Region, block: Block, member: int) -> bool:
    """Return whether all columns of a member have a normalised residual that noise explains."""
    for column in range(region.first[member], region.first[member + 1]):
        if block.b[column] ** 2 > _QUIET**2 * block.normal[column, column]:
            return False
    return True


@subkernel
def rise_of(sites: Sites, region: Region, block: Block, member: int, mode: int) -> float:
    """Return how far the objective would rise if only this member took this mode."""
    price, misfit = parts_of(sites, region, block, member, mode)
    return price + misfit


@subkernel
def parts_of(
    sites: Sites, region: Region, block: Block, member: int, mode: int
) -> tuple[float, float]:
    """Return the price and the misfit of which that rise consists."""
    old = block.modes[member]
    if mode == old:
        return 0.0, 0.0
    if sites.cost[mode] == np.inf or _is_excluded(sites, region, block, member):
        return np.inf, 0.0
    own = range(region.first[member], region.first[member + 1])
    copy_block(block, own, 0, region.one_site)
    return change_mode(sites, old, mode, region.one_site, range(len(own)), len(own))


@subkernel
def move(sites: Sites, region: Region, block: Block, member: int, mode: int) -> None:
    """Put a member in a mode."""
    old, block.modes[member] = block.modes[member], mode
    own = range(region.first[member], region.first[member + 1])
    change_mode(sites, old, mode, block, own, region.first[region.size[0]])


@subkernel
def copy(region: Region, source: Block, target: Block) -> None:
    copy_block(source, range(region.first[region.size[0]]), region.size[0], target)


@subkernel
def _is_excluded(sites: Sites, region: Region, block: Block, member: int) -> bool:
    """Return whether a member is sound, and must stay so because its group has an error already."""
    site = region.members[member]
    if sites.group[site] < 0 or block.modes[member] != sites.mode[site]:
        return False
    errors = region.outside[sites.group[site]]
    for k in range(region.size[0]):
        other = region.members[k]
        if sites.group[other] == sites.group[site] and block.modes[k] != sites.mode[other]:
            errors += 1
    return errors > 0
