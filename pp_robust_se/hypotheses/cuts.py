"""What an open branch and a split busbar have in common: a cut, through which no power passes.

A cut is a free ratio at some branch ends, together with a flow of zero through them. That flow is
a *watched* column. While the site is sound its prior is so vague that it says nothing, and the mode
of the cut narrows the prior to zero.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask, draws
from ..solver.gain import Gain
from ..solver.jacobian import Jacobian
from ..solver.normal_equations import normal_equations
from ..solver.sparse import from_table, rows_of
from .offers import Context, interleaved

_FREE = 0.5  # the spread of the ratio across a cut, in pu and radians
_TIGHT = 0.3  # the flow through a cut, in std_dev of a usual flow meter
_VAGUE = 100.0  # the spread of a watched flow that is not cut, in heavy flows
_WIDEST = 1e5  # that spread over the tight one; more would cost digits
_NO_LOOP = 1e-7  # a cut's stiffness over the admittance of its branches, if it is only rounding


class Cuts(NamedTuple):
    """The columns of some cuts: on each phase the magnitude and angle of a ratio, and P and Q.

    Attributes:
        sound, spread: Cuts × columns, with the spread of each value without the cut and with it.
        extra: The cost that makes up for those spreads.
        groups: Cuts with the same number would together part the grid.
        signs: Cuts × branches, with 1 for a cut at the first side and −1 for one at the second.
    """

    on_parameters: sp.csr_array
    watched: sp.csr_array
    sound: Floats
    spread: Floats
    extra: Floats
    groups: Ints
    signs: sp.csr_array


def is_in_loop(context: Context, sides: Ints) -> Mask:
    """Return which of these cuts leave the grid in one piece. Only those can be sites."""
    return _loops_through(context, _signs_of(context, sides))[0] > 0


def cuts_at(context: Context, sides: Ints) -> Cuts:
    """Return the cuts at these sides of branches, numbered 2·branch + side.

    `sides` is cuts × n, with −1 for none. The sides of one cut are at one bus.
    """
    network, parameters = context.model.function.network, context.parameters
    node = network.ends[:, :: network.phases].ravel()[sides.max(axis=1)]
    signs = _signs_of(context, sides)
    stiffness, groups = _loops_through(context, signs)
    vague = np.maximum(_VAGUE * context.heavy_flow[node], stiffness)
    tight = np.maximum(_TIGHT * context.model.flow_std[node], vague / _WIDEST)
    none, columns, watched = np.full(sides.shape, -1), [], []
    for phase in range(network.phases):
        ends = np.where(sides >= 0, network.phases * sides + phase, -1)
        columns += [
            np.where(sides >= 0, of(ends), -1) for of in (parameters.ratio, parameters.angle)
        ]
        columns += [none, none]
        for part, at in ((0j, none), (0j, none), (1 + 0j, ends), (-1j, ends)):
            share = np.broadcast_to(part / tight[:, None], sides.shape)
            watched += [from_table(share, at, network.ends.size + network.size)]
    sound = np.tile(np.outer(vague / tight, [0, 0, 1, 1]), network.phases)
    spread = np.tile([_FREE, _FREE, 0, 0], (len(sides), network.phases))

    # The search charges the cut for its free ratio, and credits it with foretelling a flow. A cut
    # has no free value in truth, so the two must cancel. Else bus powers alone would open lines.
    extra = -4 * network.phases * np.log(_FREE * stiffness / vague)
    return Cuts(
        context.on_parameters(*columns), interleaved(*watched), sound, spread, extra, groups, signs
    )


def surcharges(context: Context, signs: sp.csr_array, is_cut: Mask, groups: Ints) -> Floats:
    """Return what each cut costs beyond its `extra`, since the other cuts leave it fewer loops.

    A cut that would part the grid foretells nothing, and must get no credit for its flow of zero.
    The cuts of one group do not count for each other, since one can only replace the other.
    """
    gain, found = _loop_flows(context), list[Floats]()
    alone = normal_equations(gain, signs, signs.shape[0], gain.weights)[1].ravel()
    left = alone.copy()
    is_open = np.ones(len(alone), bool)
    for k in np.flatnonzero(is_cut):
        is_open &= groups != groups[k]
        loop = gain.unexplained(rows_of(signs, np.array([k])).toarray()[0], refinements=1)
        for other in found:
            loop -= (other @ (gain.weights * loop)) * other
        if (size := loop @ (gain.weights * loop)) > _NO_LOOP * alone[k]:
            found.append(loop / np.sqrt(size))
            left -= is_open * (signs @ (gain.weights * found[-1])) ** 2
    share = np.maximum(left / np.maximum(alone, 1e-300), _NO_LOOP)
    return -4 * context.model.function.network.phases * np.log(share)


def _signs_of(context: Context, sides: Ints) -> sp.csr_array:
    return from_table(1.0 - 2 * (sides % 2), sides // 2, len(context.model.function.network.ends))


def _loops_through(context: Context, signs: sp.csr_array) -> tuple[Floats, Ints]:
    """Return the flow that a ratio of one radian drives through each cut, and its group.

    Both come from the linear flow around the loops of the grid. Under random sources in all
    branches, two cuts carry the same flow only if they part the grid together.
    """
    gain = _loop_flows(context)
    flows = gain.weights * gain.unexplained(draws(len(gain.weights)) / np.sqrt(gain.weights), 2)
    flow, stiffness, whole = map(np.ravel, normal_equations(gain, signs, signs.shape[0], flows))
    groups = np.round(1e5 * np.log(np.abs(flow) * 1e100 + 1)).astype(np.int64)  # none is negative
    return np.where(stiffness > _NO_LOOP * whole, stiffness, 0.0), groups


def _loop_flows(context: Context) -> Gain:
    """Return the gain matrix of angle differences, weighted by the admittance of each branch."""
    memo, network = context.snapshot.as_read.memo, context.model.function.network
    if _loop_flows not in memo:
        nodes = network.ends[:, :: network.phases] // network.phases
        buses = network.size // network.phases
        differences = from_table(np.broadcast_to([1.0, -1.0], nodes.shape), 2 * nodes, 2 * buses)
        pinned = np.tile([False, True], buses)
        pinned[2 * np.unique(network.areas[:: network.phases], return_index=True)[1]] = True
        strength = np.maximum(network.strength[:: network.phases], 1e-9)
        memo[_loop_flows] = Gain(Jacobian.from_matrix(differences), strength, pinned)
    return memo[_loop_flows]
