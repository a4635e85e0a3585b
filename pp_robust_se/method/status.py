"""Whether an explanation is an estimate, and what the user should know about its state."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Mask
from ..bad_data.noise import LEAST_REDUNDANCY
from ..bad_data.statistics import fails_chi2_test
from ..errors import listing
from ..findings import Finding, Status
from ..hypotheses.forecasts import Unmarked
from ..model.forecasts import feeders_of
from ..model.metered_network import Role
from ..model.quantities import Kind, is_power
from ..priors import PRIORS
from .explanation import Explanation, remembered
from .uncertainty import noise_std

COLLAPSED = 0.5  # pu; below it lies the power flow's other solution
_POSSIBLE = 0.2, 3.0  # pu; outside these, the units are wrong
_EXACT_WITHIN = 1e-6  # pu; what an exact row may miss by
_VAGUE_MAGNITUDE = 0.03  # pu; a wider std spans the whole permitted band
_VAGUE_ANGLE = np.radians(10)  # a wider std says nothing of the flows
_RIVALS_ALLOWED = 5.0  # times those limits, for what ambiguity adds; that has its own report
_OVERSTATED = 0.3  # the real noise over std_dev, below which that is worth a remark
_MOST_FEEDERS = 5  # that a finding names
_FAR_TOGETHER = 2.0  # std_dev of each forecast, for the errors that it shares with others
_PSEUDO_ALARM = 1e-4  # of the χ² test on pseudo-measurements, whose std_dev is itself a guess


@remembered
def status_of(explanation: Explanation) -> tuple[Status, str]:
    """Return the status, and the reason for it unless that is success."""
    model, problem, options = explanation.model, explanation.fit.problem, explanation.options
    if not explanation.end.converged or not np.isfinite(explanation.x).all():
        remedy = (
            "Check the readings' units and signs, or raise maximum_iterations."
            if options.algorithm == "robust"
            else "If readings may be bad, use algorithm='robust'; else raise maximum_iterations."
        )
        lost = explanation.fit.gain.lost[: 2 * len(explanation.unobservable)]
        if undetermined := listing(model.buses_at(lost[0::2] | lost[1::2])):
            remedy = f"Where it ended, the readings do not determine bus {undetermined}. {remedy}"
        limit = f"maximum_iterations={options.maximum_iterations}"
        return Status.NOT_CONVERGED, f"The iteration did not converge within {limit}. {remedy}"

    if (broken := problem.exact & problem.active).any():
        broken &= np.abs(explanation.residuals) > np.maximum(problem.std, _EXACT_WITHIN)
    if broken.any():
        buses = listing(model.buses_at(_nodes_of(explanation, broken))) or "an open branch end"
        return Status.CONTRADICTION, (
            f"No state meets all exact readings (std_dev 0) and zero injections at bus {buses}. "
            "Give those readings a std_dev above zero."
        )

    magnitude = explanation.voltages[:, 1]
    absurd = (magnitude < _POSSIBLE[0]) | (magnitude > _POSSIBLE[1])
    if options.refines and model.buses_at(absurd):
        return Status.IMPLAUSIBLE, (
            f"The readings fit only a voltage of {magnitude[absurd][0]:.3g} pu, at bus "
            f"{listing(model.buses_at(absurd))}. Check their units: voltages are in pu."
        )
    if (collapsed := magnitude < COLLAPSED).any():  # a power also fits it, with a large current
        collapsed &= noise_std(explanation)[:, 1] > _VAGUE_MAGNITUDE
    if buses := listing(model.buses_at(collapsed)):
        return Status.IMPLAUSIBLE, (
            f"The iteration ended at {magnitude[collapsed][0]:.3g} pu at bus {buses}, "
            "which the readings fit but do not determine. Add a voltage reading there."
        )
    if buses := listing(model.buses_at(_out_of_step(explanation))):
        return Status.IMPLAUSIBLE, (
            f"The iteration ended with more than 90° across a branch at bus {buses}, "
            "which the readings fit but do not determine. Add P and Q readings there."
        )
    return Status.SUCCESS, ""


def is_suspicious(explanation: Explanation) -> bool:
    """Return whether there is anything for a hypothesis to explain."""
    has_errors = explanation.unexplained.any() or explanation.has_errors
    stands_out = np.sum(explanation.fit.normalised > PRIORS.remarkable) > 1
    return bool(has_errors or stands_out or is_loose(explanation))


def is_loose(explanation: Explanation) -> bool:
    """Return whether the readings that are kept fit worse than their std_dev allows."""
    fit, snapshot = explanation.fit, explanation.snapshot
    fails_test = fails_chi2_test(fit.squares, snapshot.redundancy, PRIORS.false_alarm)
    return bool(fails_test or snapshot.noise.max() > 1)


def state_findings(explanation: Explanation, std: Floats | None) -> list[Finding]:
    """Return the findings that follow from a successful fit, and from the `std` of its buses."""
    model = explanation.model
    messages = {"noise": _noise(explanation)}
    if loosened := np.count_nonzero(model.is_reading & (model.loosening != 1)):
        messages["not_exact"] = (
            f"The other readings contradict those with a std_dev of 0, so {loosened} of them were "
            "tested like any other, with a usual std_dev. Give them their real one."
        )
    if buses := listing(model.buses_at(explanation.unobservable)):
        messages["unobservable"] = f"Bus {buses} cannot be observed, and has NaN for a result."
    if buses := listing(model.buses_at(_nodes_of(explanation, model.meters.role == Role.BALANCE))):
        messages["balanced_loads"] = (
            f"The totals do not tell the phases apart, so the power at bus {buses} was taken as "
            "balanced, as the net has it. Any unbalance there is not seen."
        )
    if vague := " Also, ".join(_why_barely_observable(explanation, std)):
        messages["barely_observable"] = f"The state is barely observable: {vague}"
    messages["pseudo_measurements"] = _of_forecasts(explanation)
    return [Finding(kind, message) for kind, message in messages.items() if message]


def _noise(explanation: Explanation) -> str:
    scales = {kind.name.lower(): scale for kind, scale in noise_scales(explanation).items()}
    parts = [
        f"of {listing(name for name in scales if scales[name] == scale)} is about {scale:.1f} times"
        for scale in sorted({*scales.values()} - {1.0}, reverse=True)
    ]
    if not parts:
        return ""
    return (
        f"The noise {', and that '.join(parts)} the declared std_dev, so std_dev was rescaled by "
        "that for the estimate and its uncertainty. Check std_dev and the grid model."
    )


def overstated_noise(explanation: Explanation) -> list[str]:
    """Return a remark if some types are far more precise than their std_dev says, but not exact."""
    fit, snapshot = explanation.fit, explanation.snapshot
    rows = snapshot.readings & ~fit.rejected
    kind = snapshot.model.function.kind[rows]
    squares, freedom = (np.bincount(kind, each[rows]) for each in (fit.residual**2, fit.variance))
    scales = np.sqrt(squares / np.maximum(freedom, LEAST_REDUNDANCY))
    is_small = (freedom > LEAST_REDUNDANCY) & (scales < _OVERSTATED) & (scales > _OVERSTATED**6)
    if not is_small.any():
        return []
    types = listing(Kind(k).name.lower() for k in np.flatnonzero(is_small).tolist())
    return [
        f"The noise of {types} is only about {scales[is_small].max():.2g} times the declared "
        "std_dev. Lower that, or errors that are far beyond the real noise will go unseen."
    ]


def hidden_errors(explanation: Explanation) -> list[str]:
    """Return a remark if bad readings were found, and more probably hide from the test."""
    fit, readings = explanation.fit, explanation.snapshot.readings
    is_weak = explanation.threshold * fit.detectable > PRIORS.gross_error * fit.problem.std
    weak, bad = np.sum(is_weak & readings & ~fit.rejected), np.sum(fit.rejected & readings)
    if bad * weak < readings.sum():  # at the rate of those found, not even one is to be expected
        return []
    return [
        f"{weak} readings are checked so poorly that an error of {PRIORS.gross_error:g} std_dev "
        "would get no flag, and some of them are probably bad too. The stated uncertainty allows "
        "for that on average, but single buses may lie far outside it. Add meters where "
        "detectable_error is large in net.res_measurement_est."
    ]


def noise_scales(explanation: Explanation) -> dict[Kind, float]:
    """Return the real noise over the declared one, for each type that is read."""
    snapshot = explanation.snapshot
    counts = np.bincount(snapshot.model.function.kind[snapshot.readings], minlength=len(Kind))
    return {kind: float(snapshot.noise[kind]) for kind in Kind if counts[kind]}


def _out_of_step(explanation: Explanation) -> Mask:
    """Return the nodes with a vague angle beyond the stability limit, where a power fits again."""
    network, given = explanation.model.function.network, explanation.snapshot.as_read.model
    lead = (explanation.voltages[:, 0] - given.function.network.no_load_angles)[network.wires]
    is_closed = network.strength > 0  # any angle may lie across one found open
    nodes = np.zeros(network.size, bool)
    nodes[network.wires[is_closed & (np.cos(lead[:, 0] - lead[:, 1]) < 0)]] = True
    return nodes & (noise_std(explanation)[:, 0] > _VAGUE_ANGLE) if nodes.any() else nodes


def _of_forecasts(explanation: Explanation) -> str:
    """Return where the meters contradict the pseudo-measurements, and by how much."""
    model, fit, pseudo = explanation.model, explanation.fit, explanation.snapshot.pseudo
    if not pseudo.any():
        return ""
    function, meters, feeder = model.function, model.meters, feeders_of(model)
    is_off = fails_chi2_test(fit.squares, fit.problem.redundancy - fit.rejections, _PSEUDO_ALARM)
    is_far = pseudo & (fit.rejected | (is_off & (fit.normalised > PRIORS.remarkable)))
    shared = np.abs(explanation.true_values - explanation.end.point.h) / fit.problem.std
    is_far = (is_far | (pseudo & (shared > _FAR_TOGETHER))) & (meters.role != Role.COMMON)
    gaps = meters.load_sign * pseudo * (explanation.true_values - fit.problem.values)
    said = []
    for label in np.unique(feeder[function.terminal[is_far]])[:_MOST_FEEDERS]:
        is_here = (feeder[function.terminal] == label) & is_power(function.kind)
        p, q = (
            np.sum((gaps / meters.per_unit)[is_here & function.reads[k]]) for k in (Kind.P, Kind.Q)
        )
        place = f"the feeder of bus {listing(model.buses_at(feeder == label), 3)}"
        said.append(f"{place} draws {p:+.3g} MW and {q:+.3g} Mvar beyond them")
    text = ""
    if said:
        text = (
            f"The meters disagree with the pseudo-measurements: {'; '.join(said)}. The results "
            "follow the meters. Update the tables or forecasts there. "
        )
    for unmarked in (each for each in explanation.hypotheses if isinstance(each, Unmarked)):
        text += (
            f"{len(unmarked.readings)} coarse readings of bus or element power were taken for "
            "pseudo-measurements. The column `pseudo` of net.measurement says which rows are."
        )
    return text.strip()


def _why_barely_observable(explanation: Explanation, std: Floats | None) -> Iterator[str]:
    """Yield each reason that holds. Where the level is not fixed, every bus is vague anyway."""
    model, fit = explanation.model, explanation.fit
    kept, areas = fit.problem.active & ~fit.rejected, model.function.network.areas
    is_voltage = kept & model.function.reads[Kind.V]
    voltmeters = np.bincount(areas[model.function.terminal[is_voltage]], minlength=areas.max() + 1)
    if without_level := model.buses_at((voltmeters[areas] == 0) & ~explanation.unobservable):
        yield f"no good voltage reading fixes the level of bus {listing(without_level)}. Add one."
    if with_second := model.buses_at(explanation.second_states.nodes):
        yield (
            f"a second state may fit as well, with other flows at bus {listing(with_second)}. They "
            "rest on pseudo-measurements, on a current without its direction, or on P or Q alone. "
            "res_bus_std_est covers both states; add P and Q readings there."
        )
    of_noise = model.on_buses(noise_std(explanation))
    angle, magnitude = (of_noise if std is None else np.fmax(of_noise, std / _RIVALS_ALLOWED)).T
    limit = max(_VAGUE_MAGNITUDE, 2 * fit.problem.std[is_voltage].max(initial=0.0))
    vague = model.buses[(angle > _VAGUE_ANGLE) | (magnitude > limit)]
    if buses := listing(np.setdiff1d(vague, without_level).tolist()):
        yield f"see res_bus_std_est at bus {buses}, and add meters there."


def _nodes_of(explanation: Explanation, rows: Mask) -> Mask:
    function = explanation.model.function
    return np.bincount(function.terminal[rows], minlength=function.network.size) > 0
