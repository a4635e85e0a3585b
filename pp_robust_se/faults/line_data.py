"""Whether the residuals show that all impedances are a little off, and by how much."""

import numpy as np

from ..findings import Finding, ModelError
from ..model.metered_network import Role
from ..settings import SETTINGS
from ..solver.gain import Gain
from .chi2_test import fails_chi2_test
from .explanation import Explanation
from .screen import Screen


def suggests_tolerance(explanation: Explanation, errors: list[ModelError]) -> bool:
    """Whether several impedances seem wrong, or the kept readings fit too badly and in a way that
    impedances would cause."""
    fit, branches = explanation.evidence, len(explanation.snapshot.model.equipment.table)
    wrong = sum(error.kind == "impedance" for error in errors)
    if wrong > max(1, SETTINGS.many_impedances * branches):
        return True
    freedom = explanation.snapshot.redundancy - fit.flags

    def is_loose(excused: float) -> bool:
        return fails_chi2_test(fit.squares - excused, freedom, SETTINGS.tolerance_alarm)

    return (
        is_loose(SETTINGS.least_excess * freedom)
        and is_loose(_unflagged_squares(explanation))
        and _forecast_saving(explanation.screen) > 0
    )


def _unflagged_squares(explanation: Explanation) -> float:
    """What gross errors are likely to add to Σ r² on readings that are too poorly checked for a
    flag. Each flagged error stands for as many unflagged ones as the odds that it would hide."""
    fit, limit = explanation.evidence, explanation.threshold * explanation.evidence.noise_scale
    squares = fit.residual[fit.rejected] ** 2
    # Smaller ones hide almost anywhere, and wrong impedances would cause them too.
    squares = squares[squares > (SETTINGS.least_telling_error * fit.noise_scale) ** 2]
    variances = np.sort(fit.variance[explanation.snapshot.readings & ~fit.rejected].clip(0.0))
    hiding = variances.searchsorted(limit**2 / squares)
    shown = np.append(0.0, variances.cumsum())[hiding]
    return float(np.sum(squares * shown / (len(variances) - hiding + fit.flags)))


def _forecast_saving(screen: Screen) -> float:
    """Of the best tolerance t at the declared noise, with each branch taken on its own: the sum of
    t²b²/(1 + t²N) − log(1 + t²N). A trial would take several times as long as the estimate."""
    network, variance = screen.model.function.network, screen.fit.noise_scale**2
    own = np.flatnonzero(network.is_in_grid[network.ends[:, -1]])
    effects = screen.of_admittances(own[:, None], network.by_log_factor(own)[:, None])
    b, normal = (variance * part for part in screen.normal_equations(effects))
    t = np.geomspace(SETTINGS.least_tolerance, SETTINGS.largest_tolerance, 6)[:, None]
    savings = (t * b) ** 2 / (1 + t**2 * normal) - np.log1p(t**2 * normal)
    return float(savings.sum(axis=1).max())


def likeliest_tolerance(explanation: Explanation) -> float:
    """Restricted maximum likelihood: t² = Σ ŝ² over the degrees of freedom that the ŝ take up."""
    fit, rows = explanation.evidence, explanation.snapshot.model.meters.role == Role.IMPEDANCE
    weights, r, ratio = fit.gain.weights.copy(), fit.residual * ~fit.rejected, 1.0
    for _ in range(SETTINGS.tolerance_rounds):
        weights[rows] = 1 / ratio
        gain = fit.problem.gain(fit.iterate.point, weights)
        freedom = max(np.sum(1 - gain.row_variances[rows] / ratio), 1e-9)
        ratio = max(np.sum(gain.unexplained(r)[rows] ** 2) / freedom, 1e-4)
    return float(fit.problem.std[rows][0] * np.sqrt(ratio))


def price_of_tolerance(explanation: Explanation) -> float:
    """log det(I + t²·JᵀPJ): what the freedom of the impedances costs in likelihood."""
    fit, function = explanation.evidence, explanation.snapshot.model.function
    if function.impedances is None:
        return 0.0
    pinned = fit.problem.pinned.copy()
    pinned[2 * function.impedances.first_block :] = True
    rigid = Gain(fit.gain.jacobian, fit.gain.weights, pinned)
    std = fit.problem.std[explanation.snapshot.model.meters.role == Role.IMPEDANCE]
    return fit.gain.log_determinant - rigid.log_determinant + 2 * float(np.log(std).sum())


def gain_at_second_states(rigid: Explanation, tolerant: Explanation) -> float:
    """There, loose impedances may only make up for a fit that has taken the wrong state."""
    if not (nodes := rigid.second_states.nodes).any():
        return -np.inf
    return float(np.sum((rigid.own_costs - tolerant.costs(rigid.flag_worth))[nodes]))


def tolerance_finding(tolerance: float, is_sure: bool = True) -> Finding:
    message = (
        f"The impedances are off by about {tolerance:.1%} throughout, and the estimate allows for "
        f"that. Pass model_tolerance={tolerance:.2g} to say so."
        if is_sure
        else f"The impedances may be off by about {tolerance:.1%} throughout, or the fit has taken "
        f"the wrong one of two states. Pass model_tolerance={tolerance:.2g} to allow for the first."
    )
    return Finding("model_tolerance", message, applied=is_sure, ambiguous=not is_sure)
