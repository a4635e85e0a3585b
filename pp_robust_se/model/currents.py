"""What current readings need before they can be linearised: a direction."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from ..solver.iteration import approach
from ..solver.penalty import Penalty, automatic_lam
from ..solver.problem import Linearisation, Problem
from . import accuracy
from .metered_network import MeteredNetwork
from .rows import Kind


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


def warm_up(model: MeteredNetwork, problem: Problem, x: Floats) -> tuple[Floats, Mask]:
    """A state in which currents flow as they should, and the angle readings that have no current.

    A measured phasor is linear in the voltages. A lone magnitude or angle only fills the gaps
    that the other readings leave.
    """
    function = model.function
    noise = accuracy.typical_flow_std(function, model.meters.std)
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
        np.where(lone, SETTINGS.assumed_current_scale, 1.0),
        SETTINGS.approach_steps,
    ).x
    # A magnitude reading of zero may itself be the bad one, so it takes both to say "no current".
    vanishes = (np.abs(function.currents(x)) < 3 * noise) & ~(magnitude > 3 * _own_std(model))
    vanishes |= magnitude < 0  # impossible, and without it nothing keeps the current off zero
    return x, problem.active & function.reads[Kind.IA] & vanishes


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
