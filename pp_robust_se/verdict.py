"""Whether an iteration's end is an estimate, and what the user should know about it."""

import numpy as np
from scipy.special import chdtrc

from .arrays import Mask
from .diagnosis.observability import look, without_weak_coupling
from .errors import listing
from .findings import Finding, Status
from .model import currents
from .model.rows import Kind
from .options import Options
from .solution import Solution
from .solver.problem import Linearisation

PLAUSIBLE_VOLTAGE = (0.2, 3.0)  # pu
EXACT_WITHIN = 1e-6  # pu
VAGUE_MAGNITUDE = 0.03  # pu, as a standard deviation
VAGUE_ANGLE = np.radians(10)
UNLIKELY = 1e-4


def judge(solution: Solution, options: Options) -> tuple[Status, str]:
    """The status, and the reason for it unless it is success."""
    case, problem = solution.case, solution.fit.problem
    if not solution.end.converged or not np.isfinite(solution.x).all():
        remedy = (
            "Check the readings' units and signs, or raise maximum_iterations."
            if options.algorithm == "robust"
            else "If readings may be bad, use algorithm='robust'; else raise maximum_iterations."
        )
        lost = solution.fit.gain.lost[: 2 * len(solution.blind)]
        if undetermined := listing(case.buses_at(lost[0::2] | lost[1::2])):
            remedy = f"Where it ended, the readings do not determine bus {undetermined}. {remedy}"
        limit = f"maximum_iterations={options.maximum_iterations}"
        return Status.NOT_CONVERGED, f"The iteration did not converge within {limit}. {remedy}"

    violation = np.abs(solution.residuals) > np.maximum(problem.std, EXACT_WITHIN)
    if (broken := violation & problem.exact & problem.active).any():
        buses = listing(case.buses_at(_nodes_of(solution, broken))) or "an open branch end"
        return Status.CONTRADICTION, (
            f"No state meets all exact readings (std_dev 0) and zero injections at bus {buses}. "
            "Give those readings a std_dev above zero."
        )

    magnitude = solution.voltages[:, 1]
    absurd = (magnitude < PLAUSIBLE_VOLTAGE[0]) | (magnitude > PLAUSIBLE_VOLTAGE[1])
    if options.refines and case.buses_at(absurd):
        return Status.IMPLAUSIBLE, (
            f"The readings fit only a voltage of {magnitude[absurd][0]:.3g} pu, at bus "
            f"{listing(case.buses_at(absurd))}. Check their units: voltages are in pu."
        )
    return Status.SUCCESS, ""


def remarks(solution: Solution, options: Options) -> list[Finding]:
    """The findings that follow from a successful estimate alone."""
    case, fit, found = solution.case, solution.fit, []
    if (scale := solution.evidence.noise_scale) > 1:
        message = (
            f"The noise is about {scale:.1f} times the declared std_dev, so std_dev was rescaled "
            "by that for the flags and the uncertainty. Check std_dev and the grid model."
        )
        found.append(Finding("noise", message))
    if buses := case.buses_at(solution.blind):
        message = f"Bus {listing(buses)} cannot be observed, and has NaN for a result."
        found.append(Finding("unobservable", message))
    if vague := _why_barely_observable(solution):
        found.append(Finding("barely_observable", f"The state is barely observable: {vague}"))

    kept_cost = fit.squares / scale**2
    freedom = fit.problem.redundancy - int(fit.aside.sum())
    if fit is not solution.evidence and freedom > 0 and chdtrc(freedom, kept_cost) < UNLIKELY:
        message = (
            "The meters disagree with the net's load and generation tables by more than "
            f"pseudo_measurements={options.pseudo_measurements} allows. The uncertainty is "
            "understated: update the tables, or raise that value."
        )
        found.append(Finding("pseudo_measurements", message))
    return found


def _why_barely_observable(solution: Solution) -> str:
    case, fit, view = solution.case, solution.fit, solution.snapshot.view
    kept, areas = fit.problem.active & ~fit.aside, case.function.network.areas
    is_voltage = kept & (case.function.kind == Kind.V)
    unanchored = ~np.isin(areas, areas[case.function.terminal[is_voltage]]) & ~view.blind
    if buses := case.buses_at(unanchored):
        return f"no good voltage reading fixes the level of bus {listing(buses)}. Add one."

    coarsest = fit.problem.std[is_voltage].max(initial=0.0) * solution.evidence.noise_scale
    angle, magnitude = solution.noise_std.T
    is_vague = (angle > VAGUE_ANGLE) | (magnitude > max(VAGUE_MAGNITUDE, 2 * coarsest))
    if buses := case.buses_at(is_vague):
        return f"see res_bus_std_est at bus {listing(buses)}, and add meters there."

    lone = kept & (case.function.kind == Kind.I)
    if lone.any():
        lone &= currents.is_lone(case, fit.problem)
    if lone.any() and (buses := _lost(solution, view.point, view.rows & ~lone)):
        return (
            f"bus {listing(buses)} rests on current magnitudes, which leave the direction of "
            "a flow open. A lagging power factor was assumed; add P and Q readings."
        )
    if fit.critical.any() and (
        buses := _lost(solution, without_weak_coupling(case, view.point), kept)
    ):
        return (
            f"bus {listing(buses)} rests on the weak tie of Q to the angle, or of P to the "
            "magnitude, and a second state may fit as well. Add the missing P or Q readings."
        )
    return ""


def _lost(solution: Solution, point: Linearisation, rows: Mask) -> list[int]:
    """The buses that are observable, but would not be with only these rows."""
    return solution.case.buses_at(look(solution.case, point, rows).blind & ~solution.blind)


def _nodes_of(solution: Solution, rows: Mask) -> Mask:
    function = solution.case.function
    return np.bincount(function.terminal[rows], minlength=function.network.size) > 0
