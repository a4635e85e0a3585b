"""The one formula behind every reading, and its derivatives.

A row has a terminal node t and sparse coefficients: a on the node voltages V, and c on the
shares s. It sees the power S = V_t·conj(a·V) + c·s, or the current conj(S/V_t), or V_t itself.
"""

from enum import IntEnum

import numpy as np

from ..arrays import Complexes, Floats, Ints, Mask
from ..kernels import kernel


class Kind(IntEnum):
    """What a row reads. The names are pandapower's measurement types."""

    V = 0
    VA = 1
    P = 2
    Q = 3
    I = 4  # noqa: E741
    IA = 5


NO_CURRENT = 1e-12  # below this a current has no direction


@kernel
def evaluate(
    kind: Ints,
    terminal: Ints,
    row_start: Ints,
    block: Ints,
    coefficient: Complexes,
    coordinates: Floats,
    turn: Complexes,
    voltage: Complexes,
    assumed: Complexes,
    turning: Mask,
    scale: Floats,
    h: Floats,
    slope: Floats,
    bend: Floats,
) -> None:
    """h, and its derivatives by the coordinates with each row multiplied by `scale`. `voltage`
    is room for each node's, and `turn` for that over its magnitude.

    A current has no gradient at zero. Where `assumed` is not zero, a current row is therefore the
    tangent at that phasor. For a `turning` magnitude that phasor turns with V_t: were it held
    still, a charging current would seem to show the absolute angle. The curvature of current
    magnitudes is written to `bend`.
    """
    nodes = len(voltage)
    for k in range(nodes):
        turn[k] = complex(np.cos(coordinates[k, 0]), np.sin(coordinates[k, 0]))
        voltage[k] = turn[k] * coordinates[k, 1]
    for i in range(len(kind)):
        t, first, last = terminal[i], row_start[i], row_start[i + 1]
        if kind[i] <= Kind.VA:
            column = 1 if kind[i] == Kind.V else 0
            h[i], slope[first, column] = coordinates[t, column], scale[i]
            continue

        current = shared = 0j
        for e in range(first, last):
            k = block[e]
            if k < nodes:
                current += coefficient[e] * voltage[k]
            else:
                shared += coefficient[e] * complex(coordinates[k, 0], coordinates[k, 1])

        # Each derivative is Re(on_node·a·dV) + Re(on_share·c·ds) + Re(on_terminal·dV_t).
        across = 0j
        if kind[i] <= Kind.Q:
            pick = 1 + 0j if kind[i] == Kind.P else -1j
            h[i] = (pick * (voltage[t] * current.conjugate() + shared)).real
            on_node, on_share = (pick * voltage[t]).conjugate(), pick
            on_terminal = pick * current.conjugate()
        else:
            inverse = turn[t].conjugate() * (1 / coordinates[t, 1])
            current += (shared * inverse).conjugate()
            about = assumed[i] if assumed[i] != 0 else current
            about = about if abs(about) > NO_CURRENT else NO_CURRENT * voltage[t]
            along = about.conjugate() * (1 / abs(about))
            if kind[i] == Kind.I:
                on_node, h[i] = along, (along * current).real
                across = -1j * np.sqrt(scale[i] / abs(about)) if assumed[i] == 0 else 0j
            else:
                on_node = -1j * along * (1 / abs(about))
                h[i] = np.arctan2(about.imag, about.real) + (on_node * current).real
            on_share = on_node.conjugate() * inverse
            on_terminal = -on_share * shared * inverse
            if turning[i]:
                on_terminal -= 1j * (along * current).imag * inverse

        for e in range(first, last):
            k = block[e]
            if k >= nodes:
                gradient = on_share * coefficient[e]
                slope[e, 0], slope[e, 1] = scale[i] * gradient.real, -scale[i] * gradient.imag
                sideways = across.conjugate() * gradient
                if across != 0:
                    bend[e, 0], bend[e, 1] = sideways.real, -sideways.imag
                continue
            gradient = on_node * coefficient[e] + (on_terminal if k == t else 0j)
            slope[e, 0] = -scale[i] * (gradient * voltage[k]).imag
            slope[e, 1] = scale[i] * (gradient * turn[k]).real
            if across != 0:
                sideways = across * on_node * coefficient[e]
                bend[e, 0], bend[e, 1] = -(sideways * voltage[k]).imag, (sideways * turn[k]).real
