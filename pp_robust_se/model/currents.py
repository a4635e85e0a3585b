"""What current readings need before they can be linearised: a direction."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..solver.iteration import APPROACH_STEPS, approach
from ..solver.penalty import Penalty, automatic_lam
from ..solver.problem import Linearisation, Problem
from . import accuracy
from .metered_network import Case
from .rows import Kind

FAINT = 1e-3  # the row scale of a current whose direction is only assumed


def generic_linearisation(case: Case, problem: Problem) -> Linearisation:
    """At no load, with a usual direction for each current. It does not depend on the values."""
    function, count = case.function, len(problem.values)
    if function.reads_current.any():
        function = function.assuming(np.ones(count), np.full(count, np.nan))
    return replace(problem, function=function).linearise(case.no_load_state)


def is_lone(case: Case, in_use: Mask) -> Mask:
    """Current readings that are not half of a phasor among the rows `in_use`."""
    kind, zeros = case.function.kind, np.zeros(len(in_use))
    halves = [_at_same_site(case, in_use & (kind == half), zeros) for half in (Kind.I, Kind.IA)]
    return case.function.reads_current & np.isnan(halves[0] + halves[1])


def warm_up(case: Case, problem: Problem, x: Floats) -> tuple[Floats, Mask]:
    """A state in which currents flow as they should, and the angle readings that have no current.

    A measured phasor is linear in the voltages. A lone magnitude or angle only fills the gaps
    that the other readings leave.
    """
    function = case.function
    noise = accuracy.typical_flow_std(function, case.meters.std)
    magnitude, angle = _read_here(case, problem, Kind.I), _read_here(case, problem, Kind.IA)
    assumed = np.where(np.isnan(magnitude), 100 * noise, np.maximum(magnitude, noise))
    lone = is_lone(case, problem.active)
    rough = replace(
        problem,
        function=function.assuming(assumed, angle),
        std=np.where(lone & problem.exact, noise, problem.std),
        exact=problem.exact & ~lone,
    )
    penalty = Penalty(automatic_lam(problem.redundancy))
    x = approach(rough, x, penalty, np.where(lone, FAINT, 1.0), APPROACH_STEPS).x
    # A magnitude reading of zero may itself be the bad one, so it takes both to say "no current".
    vanishes = (np.abs(function.currents(x)) < 3 * noise) & ~(magnitude > 3 * _own_std(case))
    vanishes |= magnitude < 0  # impossible, and without it nothing keeps the current off zero
    return x, problem.active & (function.kind == Kind.IA) & vanishes


def _own_std(case: Case) -> Floats:
    return _at_same_site(case, case.function.kind == Kind.I, case.std)


def _read_here(case: Case, problem: Problem, kind: Kind) -> Floats:
    return _at_same_site(case, problem.active & (case.function.kind == kind), problem.values)


def _at_same_site(case: Case, rows: Mask, values: Floats) -> Floats:
    """For each row, the value of one of `rows` that measures the same place, or NaN."""
    site = case.meters.target * (case.meters.scope.max() + 1) + case.meters.scope
    table = np.full(site.max() + 1, np.nan)
    table[site[rows]] = values[rows]
    return table[site]
