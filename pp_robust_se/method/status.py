"""Whether an iteration's end is an estimate, and what the user should know about it."""

import numpy as np

from ..arrays import Mask
from ..errors import listing
from ..faults.chi2_test import fails_chi2_test
from ..findings import Finding, Status
from ..model.metered_network import Role
from ..model.rows import Kind
from ..options import Options
from ..settings import SETTINGS
from .solution import Solution


def status_of(solution: Solution, options: Options) -> tuple[Status, str]:
    """The status, and the reason for it unless it is success."""
    model, problem = solution.model, solution.fit.problem
    if not solution.end.converged or not np.isfinite(solution.x).all():
        remedy = (
            "Check the readings' units and signs, or raise maximum_iterations."
            if options.algorithm == "robust"
            else "If readings may be bad, use algorithm='robust'; else raise maximum_iterations."
        )
        lost = solution.fit.gain.lost[: 2 * len(solution.unobservable)]
        if undetermined := listing(model.buses_at(lost[0::2] | lost[1::2])):
            remedy = f"Where it ended, the readings do not determine bus {undetermined}. {remedy}"
        limit = f"maximum_iterations={options.maximum_iterations}"
        return Status.NOT_CONVERGED, f"The iteration did not converge within {limit}. {remedy}"

    if (broken := problem.exact & problem.active).any():
        broken &= np.abs(solution.residuals) > np.maximum(problem.std, SETTINGS.exact_within)
    if broken.any():
        buses = listing(model.buses_at(_nodes_of(solution, broken))) or "an open branch end"
        return Status.CONTRADICTION, (
            f"No state meets all exact readings (std_dev 0) and zero injections at bus {buses}. "
            "Give those readings a std_dev above zero."
        )

    magnitude = solution.voltages[:, 1]
    absurd = (magnitude < SETTINGS.plausible_voltage[0]) | (
        magnitude > SETTINGS.plausible_voltage[1]
    )
    if options.refines and model.buses_at(absurd):
        return Status.IMPLAUSIBLE, (
            f"The readings fit only a voltage of {magnitude[absurd][0]:.3g} pu, at bus "
            f"{listing(model.buses_at(absurd))}. Check their units: voltages are in pu."
        )
    collapsed = magnitude < SETTINGS.collapsed_voltage
    if collapsed.any():  # a power also fits a low voltage with a large current
        collapsed &= solution.noise_std[:, 1] > SETTINGS.vague_magnitude
    if buses := listing(model.buses_at(collapsed)):
        return Status.IMPLAUSIBLE, (
            f"The iteration ended at {magnitude[collapsed][0]:.3g} pu at bus {buses}, "
            "which the readings fit but do not determine. Add a voltage reading there."
        )
    if buses := listing(model.buses_at(_out_of_step(solution))):
        return Status.IMPLAUSIBLE, (
            f"The iteration ended with more than 90° across a branch at bus {buses}, "
            "which the readings fit but do not determine. Add P and Q readings there."
        )
    return Status.SUCCESS, ""


def _out_of_step(solution: Solution) -> Mask:
    """The nodes with a vague angle beyond the limit of stability, where a power fits again."""
    network, angle = solution.model.function.network, solution.voltages[:, 0]
    lead = (angle - solution.snapshot.as_read.model.function.network.no_load_angles)[network.wires]
    is_closed = network.strength > 0  # any angle may lie across one found open
    nodes = np.zeros(network.size, bool)
    nodes[network.wires[is_closed & (np.cos(lead[:, 0] - lead[:, 1]) < 0)]] = True
    return nodes & (solution.noise_std[:, 0] > SETTINGS.vague_angle) if nodes.any() else nodes


def state_findings(solution: Solution, options: Options) -> list[Finding]:
    """The findings that follow from a successful estimate alone."""
    model, fit, found = solution.model, solution.fit, []
    if (scale := solution.evidence.noise_scale) > 1:
        message = (
            f"The noise is about {scale:.1f} times the declared std_dev, so std_dev was rescaled "
            "by that for the flags and the uncertainty. Check std_dev and the grid model."
        )
        found.append(Finding("noise", message))
    if model.not_exact:
        message = (
            f"The other readings contradict those with a std_dev of 0, so {model.not_exact} of "
            "them were tested like any other, with a usual std_dev. Give them their real one."
        )
        found.append(Finding("not_exact", message))
    if buses := model.buses_at(solution.unobservable):
        message = f"Bus {listing(buses)} cannot be observed, and has NaN for a result."
        found.append(Finding("unobservable", message))
    if buses := model.buses_at(_nodes_of(solution, model.meters.role == Role.BALANCE)):
        message = (
            f"The totals do not tell the phases apart, so the power at bus {listing(buses)} was "
            "taken as balanced, as the net has it. Any unbalance there is not seen."
        )
        found.append(Finding("balanced_loads", message))
    if vague := _why_barely_observable(solution):
        found.append(Finding("barely_observable", f"The state is barely observable: {vague}"))

    kept_cost = fit.squares / scale**2
    freedom = fit.problem.redundancy - fit.flags
    disagree = fit is not solution.evidence and fails_chi2_test(
        kept_cost, freedom, SETTINGS.guesses_false_alarm
    )
    if disagree or np.any(solution.snapshot.unmarked_guesses):
        message = (
            f"The meters disagree with {_guesses_in_use(solution, options)}. The uncertainty is "
            "understated: update the guesses, or make them vaguer."
        )
        found.append(Finding("pseudo_measurements", message))
    return found


def _guesses_in_use(solution: Solution, options: Options) -> str:
    if np.any(unmarked := solution.snapshot.unmarked_guesses):
        return (
            f"{np.sum(unmarked)} coarse readings of bus or element power, which were taken for "
            "guesses (the column `pseudo` of net.measurement says which rows are)"
        )
    if (solution.snapshot.guesses & solution.model.is_reading).any():
        return "the guesses by more than their std_dev allows"
    return (
        "the net's load and generation tables by more than "
        f"pseudo_measurements={options.pseudo_measurements} allows"
    )


def _why_barely_observable(solution: Solution) -> str:
    model, fit, observable = solution.model, solution.fit, solution.snapshot.observable
    kept, areas = fit.problem.active & ~fit.rejected, model.function.network.areas
    is_voltage = kept & model.function.reads[Kind.V]
    voltmeters = np.bincount(areas[model.function.terminal[is_voltage]], minlength=areas.max() + 1)
    unanchored = (voltmeters[areas] == 0) & ~observable.unobservable
    if buses := model.buses_at(unanchored):
        return f"no good voltage reading fixes the level of bus {listing(buses)}. Add one."

    if buses := model.buses_at(solution.explanation.second_states.nodes):
        return (
            f"a second state may fit as well, with other flows at bus {listing(buses)}. They rest "
            "on guesses, on a current without its direction, or on P or Q alone. res_bus_std_est "
            "covers both states; add P and Q readings there."
        )

    coarsest = fit.problem.std[is_voltage].max(initial=0.0) * solution.evidence.noise_scale
    angle, magnitude = solution.noise_std.T
    is_vague = (angle > SETTINGS.vague_angle) | (
        magnitude > max(SETTINGS.vague_magnitude, 2 * coarsest)
    )
    if buses := model.buses_at(is_vague):
        return f"see res_bus_std_est at bus {listing(buses)}, and add meters there."

    return ""


def _nodes_of(solution: Solution, rows: Mask) -> Mask:
    function = solution.model.function
    return np.bincount(function.terminal[rows], minlength=function.network.size) > 0
