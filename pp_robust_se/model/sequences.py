"""Symmetrical components: between the phases a, b, c and the sequences 0, 1, 2."""

import numpy as np

from ..arrays import Complexes

PHASES = ("a", "b", "c")
LAGS = 2 * np.pi / 3 * np.arange(3)  # of each phase behind a, in a balanced set
TO_PHASES = np.exp(-1j * np.outer(LAGS, np.arange(3)))
TO_SEQUENCES = TO_PHASES.conj() / 3


def in_phases(zero: Complexes, positive: Complexes, negative: Complexes) -> Complexes:
    """From the two-ports of each sequence to branches × 6 × 6: T·diag(Y₀, Y₁, Y₂)·T⁻¹."""
    by_sequence = np.stack([zero, positive, negative], axis=-1)
    each = np.einsum("ps,sq->spq", TO_PHASES, TO_SEQUENCES).reshape(3, 9)
    return (by_sequence @ each).reshape(-1, 2, 2, 3, 3).swapaxes(2, 3).reshape(-1, 6, 6)


def positive_sequence(admittance: Complexes) -> Complexes:
    """The two-ports of branches with one phase or three."""
    if admittance.shape[-1] == 2:
        return admittance
    return np.kron(np.eye(2), TO_SEQUENCES[1]) @ admittance @ np.kron(np.eye(2), TO_PHASES[:, [1]])


def transfer(admittance: Complexes) -> Complexes:
    """The current at each branch's first end for a balanced voltage at its other."""
    return positive_sequence(admittance)[:, 0, 1]
