"""The paper's decoder for a linear system y = Hx + e + v, with sparse e and small v."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .errors import OptionError, listing
from .options import require_choice, require_number
from .solver.inputs import Matrix, checked_matrix, checked_vector
from .solver.iteration import BACKENDS
from .solver.jacobian import Jacobian
from .solver.penalty import Penalty, automatic_lam
from .solver.programme import LinearisedProgramme
from .solver.rank import find_rank

__all__ = ["Decoded", "decode"]


@dataclass(frozen=True, eq=False)
class Decoded:
    """y = H·x + noise + errors.

    Attributes:
        x: The estimate.
        noise: The programme's z.
        errors: The gross errors; zero for the readings that it took as good.
        objective: ‖errors‖₁ + lam·‖noise‖₂, or ‖errors‖₁ alone in the constrained form.
    """

    x: Floats
    noise: Floats
    errors: Floats
    objective: float


def decode(
    H: Matrix,
    y: ArrayLike,
    lam: float | str | None = None,
    eps: float | None = None,
    *,
    solver: str = "native",
) -> Decoded:
    """Minimise ‖y − Hx − z‖₁ + lam·‖z‖₂, or ‖y − Hx − z‖₁ subject to ‖z‖₂ ≤ eps.

    Args:
        H: n × m, dense or sparse, of full column rank.
        y: The n readings.
        lam: Up to 1 is least squares, and from √n least absolute value. With neither `lam` nor
            `eps`, or with "auto", it is 0.7·√(n − m).
        eps: A bound on the noise. If least squares already fits within it, that is the answer.
        solver: "native" or "cvxpy".

    Returns:
        The state `x`, the `noise` z, the gross `errors` that remain, and the `objective`.

    Example:
        x = linear.decode(H, y, lam=7).x
    """
    require_choice("solver", solver, tuple(BACKENDS))
    matrix = checked_matrix(H)
    rows, columns = matrix.shape
    values = checked_vector("y", y, rows)
    penalty = _penalty(lam, eps, rows - columns)

    # Columns of one length, so that their units have no say in the rank.
    length = np.sqrt(matrix.power(2).sum(axis=0))
    unit = 1 / np.where(length > 0, length, 1.0)
    jacobian = Jacobian.from_matrix(matrix.multiply(unit))
    everywhere, padding = np.ones(rows, bool), np.arange(jacobian.shape[1]) >= columns
    rank = find_rank(jacobian, everywhere, padding)
    if rank.undetermined.any():
        raise OptionError(
            f"H is rank-deficient: its rank is {(~rank.pinned).sum()}, for {columns} columns, and "
            f"x is undetermined at {listing(np.flatnonzero(rank.undetermined))}. "
            "Add rows, or drop the dependent columns."
        )
    programme = LinearisedProgramme(
        jacobian, values, penalty, everywhere, ~everywhere, padding, np.zeros(rows)
    )
    x = BACKENDS[solver](programme).x[:columns] * unit
    residual = values - matrix @ x
    noise = penalty.noise(residual)
    return Decoded(x, noise, residual - noise, penalty.objective(residual))


def _penalty(lam: float | str | None, eps: float | None, redundancy: int) -> Penalty:
    if eps is not None:
        if lam is not None:
            raise OptionError("Give lam or eps, not both: they are two forms of one programme.")
        require_number("eps", eps, zero=True)
        return Penalty(eps=float(eps))
    if lam is not None:
        require_number("lam", lam, other="auto", infinite=True)
    return Penalty(automatic_lam(redundancy) if lam is None or isinstance(lam, str) else float(lam))
