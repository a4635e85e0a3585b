"""The one formula behind every reading, and its derivatives.

A row has a terminal node t and sparse coefficients: a on the node voltages V, and c on the
shares s. It sees the power S = V_t·conj(a·V) + c·s, or the current conj(S/V_t), or V_t itself. A
voltmeter with coefficients reads |a·V|, as one between two phases does.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints, Mask
from ..kernels import kernel
from .quantities import Kind

NO_CURRENT = 1e-12  # below this a current has no direction


class Layout(NamedTuple):
    """Row i has the coefficients start[i]:start[i + 1], one of them on its terminal."""

    kind: Ints
    terminal: Ints
    start: Ints
    block: Ints


@kernel
def voltages_and_powers(
    layout: Layout,
    coefficient: Complexes,
    coordinates: Floats,
    scale: Floats,
    turn: Complexes,
    h: Floats,
    slope: Floats,
) -> None:
    """For those rows: h, and `slope`, its derivatives by the coordinates times the row's
    `scale`. Each node's voltage over its magnitude is written to `turn`."""
    (kind, terminal, start, block), nodes = layout, len(turn)
    for k in range(nodes):
        turn[k] = complex(np.cos(coordinates[k, 0]), np.sin(coordinates[k, 0]))
    for i in range(len(kind)):
        t, at_terminal = terminal[i], start[i]
        if kind[i] == Kind.V and start[i + 1] > at_terminal + 1:
            across = 0j
            for e in range(at_terminal, start[i + 1]):
                across += coefficient[e] * turn[block[e]] * coordinates[block[e], 1]
            h[i] = abs(across)
            for e in range(at_terminal, start[i + 1]):
                along = scale[i] / h[i] * across.conjugate() * coefficient[e] * turn[block[e]]
                slope[e, 0], slope[e, 1] = -along.imag * coordinates[block[e], 1], along.real
        elif kind[i] == Kind.V or kind[i] == Kind.VA:
            column = 1 if kind[i] == Kind.V else 0
            h[i], slope[at_terminal, column] = coordinates[t, column], scale[i]
        elif kind[i] == Kind.P or kind[i] == Kind.Q:
            # h = Re(pick·conj(S)), which is |V_t|·Re(total) + shared.
            pick, total, shared = 1 + 0j if kind[i] == Kind.P else 1j, 0j, 0.0
            on_node, size = pick * turn[t].conjugate(), scale[i] * coordinates[t, 1]
            for e in range(start[i], start[i + 1]):
                k = block[e]
                if k < nodes:
                    term = on_node * coefficient[e] * turn[k]
                    total += complex(term.real * coordinates[k, 1], term.imag * coordinates[k, 1])
                    slope[e, 0] = -size * term.imag * coordinates[k, 1]
                    slope[e, 1] = size * term.real
                    at_terminal = e if k == t else at_terminal
                else:
                    term = pick * coefficient[e].conjugate()
                    shared += term.real * coordinates[k, 0] + term.imag * coordinates[k, 1]
                    slope[e, 0], slope[e, 1] = scale[i] * term.real, scale[i] * term.imag
            h[i] = coordinates[t, 1] * total.real + shared
            slope[at_terminal, 0] += size * total.imag
            slope[at_terminal, 1] += scale[i] * total.real


@kernel
def currents(
    layout: Layout,
    coefficient: Complexes,
    coordinates: Floats,
    scale: Floats,
    turn: Complexes,
    h: Floats,
    slope: Floats,
    assumed: Complexes,
    turning: Mask,
    bend: Floats,
) -> None:
    """The same for the other rows, once `turn` is known.

    A current has no gradient at zero. Where `assumed` is not zero, a row is therefore the tangent
    at that phasor. For a `turning` magnitude that phasor turns with V_t: were it held still, a
    charging current would seem to show the absolute angle. The curvature of magnitudes is written
    to `bend`.
    """
    (kind, terminal, start, block), nodes = layout, len(turn)
    for i in range(len(kind)):
        if kind[i] != Kind.I and kind[i] != Kind.IA:
            continue
        t, current, shared = terminal[i], 0j, 0j
        for e in range(start[i], start[i + 1]):
            k = block[e]
            if k < nodes:
                current += coefficient[e] * (turn[k] * coordinates[k, 1])
            else:
                shared += coefficient[e] * complex(coordinates[k, 0], coordinates[k, 1])

        # Each derivative is Re(on_node·a·dV) + Re(on_share·c·ds) + Re(on_terminal·dV_t).
        inverse, across = turn[t].conjugate() * (1 / coordinates[t, 1]), 0j
        current += (shared * inverse).conjugate()
        about = assumed[i] if assumed[i] != 0 else current
        about = about if abs(about) > NO_CURRENT else NO_CURRENT * (turn[t] * coordinates[t, 1])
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

        for e in range(start[i], start[i + 1]):
            k = block[e]
            if k >= nodes:
                gradient = on_share * coefficient[e]
                slope[e, 0], slope[e, 1] = scale[i] * gradient.real, -scale[i] * gradient.imag
                sideways = across.conjugate() * gradient
                if across != 0:
                    bend[e, 0], bend[e, 1] = sideways.real, -sideways.imag
                continue
            voltage = turn[k] * coordinates[k, 1]
            gradient = on_node * coefficient[e] + (on_terminal if k == t else 0j)
            slope[e, 0] = -scale[i] * (gradient * voltage).imag
            slope[e, 1] = scale[i] * (gradient * turn[k]).real
            if across != 0:
                sideways = across * on_node * coefficient[e]
                bend[e, 0], bend[e, 1] = -(sideways * voltage).imag, (sideways * turn[k]).real
