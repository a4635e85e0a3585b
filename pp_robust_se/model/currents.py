"""What current readings need before they can be linearised: a direction."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..solver.iteration import APPROACH_STEPS, approach
from ..solver.penalty import Penalty, automatic_lam
from ..solver.problem import Linearisation, Problem
from .metered_network import MeteredNetwork
from .quantities import Kind

_ASSUMED_CURRENT_SCALE = 1e-3  # an assumed direction must only fill gaps


def generic_linearisation(model: MeteredNetwork, problem: Problem) -> Linearisation:
    """At no load, with a usual direction for each current. It does not depend on the values."""
    function, count = model.function, len(problem.values)
    if function.has_currents:
        function = function.assuming(np.ones(count), np.full(count, np.nan))
    return replace(problem, function=function).linearise(model.no_load_state)


def is_lone(model: MeteredNetwork, in_use: Mask) -> Mask:
    """Current readings that are not half of a phasor among the rows `in_use`."""
    kind, zeros = model.function.kind, np.zeros(len(in_use))
    halves = [_at_same_site(model, in_use & (kind == half), zeros) for half in (Kind.I, Kind.IA)]
    return model.function.reads_current & np.isnan(halves[0] + halves[1])


def is_beside_powers(model: MeteredNetwork, in_use: Mask) -> Mask:
    """Ammeters at whose place both P and Q are among the rows `in_use`."""
    reads, zeros = model.function.reads, np.zeros(len(in_use))
    if not model.function.has_currents:
        return reads[Kind.I]
    p, q = (_at_same_site(model, in_use & reads[kind], zeros) for kind in (Kind.P, Kind.Q))
    return reads[Kind.I] & np.isfinite(p + q)


def warm_up(model: MeteredNetwork, problem: Problem, x: Floats) -> tuple[Floats, Mask]:
    """Return a state in which currents flow as they should, and the angle readings whose current
    is too small to have a gradient.

    A measured phasor is linear in the voltages. A lone magnitude or angle only fills the gaps
    that the other readings leave.
    """
    function = model.function
    noise = model.flow_std[function.terminal]
    magnitude, angle = _read_here(model, problem, Kind.I), _read_here(model, problem, Kind.IA)
    assumed = np.where(np.isnan(magnitude), 100 * noise, np.maximum(magnitude, noise))
    lone = is_lone(model, problem.active)
    rough = replace(
        problem,
        function=function.assuming(assumed, angle),
        std=np.where(lone & problem.exact, noise, problem.std),
        exact=problem.exact & ~lone,
    )
    penalty = Penalty(automatic_lam(problem.redundancy))
    x = approach(
        rough,
        x,
        penalty,
        np.where(lone, _ASSUMED_CURRENT_SCALE, 1.0),
        APPROACH_STEPS,
    ).x
    # A magnitude reading of zero may itself be the bad one, so it takes both to say "no current".
    vanishes = (np.abs(function.currents(x)) < 3 * noise) & ~(magnitude > 3 * _own_std(model))
    vanishes |= magnitude < 0  # impossible, and without it nothing keeps the current off zero
    return x, problem.active & function.reads[Kind.IA] & vanishes


def with_small_phasors(
    model: MeteredNetwork, problem: Problem, vanishing: Mask
) -> tuple[MeteredNetwork, Problem, Mask]:
    """Read each small current that has both a magnitude and an angle in rectangular coordinates,
    in which it needs no gradient of its own. Also return the `vanishing` angles that are left."""
    function, std = model.function, _own_std(model)
    magnitude, angle = _read_here(model, problem, Kind.I), _read_here(model, problem, Kind.IA)
    angles = vanishing & problem.noisy & (magnitude >= 0)
    rows = function.reads_current & np.isfinite(_at_same_site(model, angles, angle))
    if not rows.any() and function.assumption is None:
        return model, problem, vanishing
    size = np.where(rows, np.maximum(magnitude, std), 0.0)
    function = function.assuming(size, np.where(rows, angle, 0.0))
    wide = problem.std.copy()  # the noise of the magnitude also blurs the angle
    wide[angles] = np.maximum(wide[angles], std[angles] / size[angles])
    problem = replace(problem, function=function, std=wide)
    return replace(model, function=function), problem, vanishing & ~angles


def _own_std(model: MeteredNetwork) -> Floats:
    return _at_same_site(model, model.function.reads[Kind.I], model.std)


def _read_here(model: MeteredNetwork, problem: Problem, kind: Kind) -> Floats:
    return _at_same_site(model, problem.active & model.function.reads[kind], problem.values)


def _at_same_site(model: MeteredNetwork, rows: Mask, values: Floats) -> Floats:
    """For each row, the value of one of `rows` that measures the same place, or NaN."""
    site = model.meters.site
    table = np.full(site.max() + 1, np.nan)
    table[site[rows]] = values[rows]
    return table[site]
