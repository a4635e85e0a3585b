"""What follows from the rivals: the probability of each mode, and the variance of the state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, draws, totals
from ..solver.sparse import from_layout, owners
from .equations import Equations
from .moves import misfit_of
from .rivals import WINDOW, Rivals
from .sites import Sites

_SOLVES = 8  # among which the rivals are divided


class Posterior(NamedTuple):
    """Each distinct rival with its `chance`, and the `probability` of each mode."""

    rivals: Rivals
    chance: Floats
    probability: Floats


def posterior_of(sites: Sites, modes: Ints, rivals: Rivals) -> Posterior:
    """Return the posterior around the best explanation.

    Rivals that change the same site exclude each other. Those that do not are taken as independent.
    """
    fingerprints = rivals.modes @ draws(len(sites.cost))
    order = np.argsort(rivals.rise, kind="stable")
    rivals = rivals.take(order[np.unique(fingerprints[order].round(12), return_index=True)[1]])

    odds = np.exp(-rivals.rise.clip(min=0.0) / 2)
    rival, mode = owners(rivals.modes.indptr), rivals.modes.indices
    site = sites.site_of(mode)
    competing = np.zeros(len(odds))
    np.maximum.at(competing, rival, np.bincount(site, odds[rival])[site])
    chance = odds / (1 + competing)

    probability = totals(mode, chance[rival], len(sites.cost))
    probability[modes] = 1 - np.bincount(site, chance[rival], len(modes))
    return Posterior(rivals, chance, probability)


def unlikely_errors(model: Equations, sites: Sites, errors: Ints) -> Rivals:
    """Return as rivals those of these errors that are too unlikely for the search to list.

    Each is a mode of a sound site with one column. They matter to the variance if they are many.
    """
    site, at = sites.site_of(errors), sites.at[errors]
    column, mean, variance = sites.column[site], sites.mean[at], sites.variance[at]
    b, normal = model.b[column], model.diagonal[column]
    misfit = np.asarray(misfit_of(b, normal, mean, variance))  # type: ignore[arg-type]
    rise = sites.cost[errors] - sites.cost[sites.sound[site]] + np.log1p(variance * normal) + misfit
    shift = mean + variance * (b - normal * mean) / (1 + variance * normal)
    each = np.arange(len(errors) + 1)
    modes = from_layout(np.ones(len(errors)), errors, each, len(sites.cost))
    rivals = Rivals(site, rise, misfit, modes, from_layout(shift, column, each, sites.column[-1]))
    return rivals.take(np.flatnonzero((rise >= WINDOW) & (rise < 2 * WINDOW)))


def doubts(
    sites: Sites, modes: Ints, diagonal: Floats, rivals: Rivals, chance: Floats
) -> Iterator[Floats]:
    """Yield shifts of the columns. The squares of what they do to any result add up to the variance
    that it gains from these rivals. `diagonal` is that of N.

    Each rival adds its squared shift, times its chance. One that only adds an error also adds what
    is left open of that error's size. So errors that are too poorly checked to show are covered.
    Many rivals share a solve, with random signs so that their products cancel.
    """
    rival, column = owners(rivals.shifts.indptr), rivals.shifts.indices
    site = sites.column.searchsorted(column, "right") - 1
    is_single = np.diff(rivals.modes.indptr) == 1
    only_adds = is_single[rival] & (modes == sites.sound)[site]

    mode, within = rivals.modes.indices[rivals.modes.indptr[rival]], column - sites.column[site]
    variance = np.where(only_adds, sites.variance.take(sites.at[mode] + within, mode="clip"), 0.0)
    squares = variance / (1 + variance * diagonal[column])
    is_lone = np.diff(rivals.shifts.indptr)[rival] == 1
    squares += is_lone * rivals.shifts.data**2
    by_column = np.bincount(column, chance[rival] * squares, len(diagonal))

    # Each of the columns, and each rival that shifts several, is one term. They take turns.
    lone, several = np.flatnonzero(by_column), np.flatnonzero(~is_lone)
    wide, of_entry = np.unique(rival[several], return_inverse=True)
    term = np.append(of_entry, len(wide) + np.arange(len(lone)))
    rank = np.argsort(np.argsort(np.append(-chance[wide], np.zeros(len(lone))), kind="stable"))
    column = np.append(column[several], lone)
    weighted = np.sqrt(chance[rival]) * rivals.shifts.data
    amount = np.append(weighted[several], np.sqrt(by_column[lone]))
    amount *= np.sign(draws(len(rank)))[term]
    turn = rank[term] % _SOLVES
    for k in range(min(len(rank), _SOLVES)):
        yield totals(column[turn == k], amount[turn == k], len(diagonal))
