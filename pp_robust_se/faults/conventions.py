"""One convention wrong throughout: signs, units, shunts, or the reference of current angles."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from ..findings import ModelError
from ..model.accuracy import is_flow
from ..model.metered_network import MeteredNetwork, Scope
from ..model.rows import Kind
from ..settings import SETTINGS
from ..solver.sparse import with_entries
from .explanation import Explanation


class Convention(NamedTuple):
    error: ModelError
    model: MeteredNetwork  # that reads the values in this convention
    price: float


def is_broken(current: Explanation) -> bool:
    """Whether the fit may be too far off for any linear test."""
    fit, readings = current.evidence, np.count_nonzero(current.snapshot.readings)
    return bool(fit.noise_scale > 1 or fit.flags > SETTINGS.broken_share * readings)


def conventions(current: Explanation, is_broken: bool) -> Iterator[Convention]:
    """Those worth an estimate of their own. A broken fit nominates them all."""
    snapshot, fit = current.snapshot, current.evidence
    used, model = snapshot.readings, snapshot.model
    price = current.flag_price + SETTINGS.convention_price
    terminal = model.function.terminal
    near = (np.bincount(terminal[fit.rejected], minlength=model.function.network.size) > 0)[
        terminal
    ]

    def may_mend(rows: Mask, change: Floats) -> bool:
        """Whether many of the rows that would change by much lie near a flag."""
        telling = rows & (np.abs(change) > current.threshold)
        count, near_flags = np.count_nonzero(telling), np.count_nonzero(telling & near)
        return bool(count and (is_broken or near_flags > SETTINGS.widespread * count))

    yield from _readings_in_other_conventions(current, may_mend, price)

    # Whether std_dev is in the same unit cannot be told, so these are only reported.
    impossible, kind = used & snapshot.prior.impossible, model.function.kind
    is_voltage = used & model.function.reads[Kind.V]
    if impossible[is_voltage].sum() > SETTINGS.widespread * np.count_nonzero(is_voltage):
        base_kv = model.function.network.base_kv[terminal]
        error = _error("Divide the voltages by vn_kv", "they are in kV", is_applied=False)
        yield Convention(error, _scaled(model, is_voltage, 1 / base_kv), price)
    if is_broken and (impossible & is_flow(kind)).any():
        error = _error("Divide the powers by 1000", "they are in kW and kvar", is_applied=False)
        yield Convention(error, _scaled(model, used & np.isin(kind, (Kind.P, Kind.Q)), 1e-3), price)


def refutes(mended: Explanation, given: Explanation, price: float) -> bool:
    """Whether the readings speak for the mended convention, and against the given one.

    To converge is no evidence: readings that nothing checks fit with either sign. So the given
    values must be impossible, or cost `price` more at every state near the mended one.
    """
    if given.snapshot.prior.impossible.sum() > 2 * mended.snapshot.prior.impossible.sum():
        return True
    fit = mended.evidence
    kept = fit.problem.active & ~fit.rejected
    left = fit.gain.unexplained(kept * (fit.residual + _change(mended, given.snapshot.model)))
    return bool(np.sum(left[kept] ** 2 - fit.residual[kept] ** 2) / fit.noise_scale**2 > price)


def _change(current: Explanation, other: MeteredNetwork) -> Floats:
    """Of the residuals, in standard deviations, when the other model reads the same values."""
    own, x = current.snapshot.model, current.fit.iterate.x
    change = current.fit.problem.values * (other.meters.per_unit / own.meters.per_unit - 1)
    if other.function is not own.function:
        change += own.function.evaluate(x) - other.function.evaluate(x)
    return own.function.difference(change, 0 * change) / current.evidence.problem.std


def _readings_in_other_conventions(
    current: Explanation, may_mend: Callable[[Mask, Floats], bool], price: float
) -> Iterator[Convention]:
    """Those that `may_mend` the flags, by the rows that they change and by how many std_dev."""
    model, used, problem = (
        current.snapshot.model,
        current.snapshot.readings,
        current.evidence.problem,
    )
    meters, reads = model.meters, model.function.reads
    power = used & (reads[Kind.P] | reads[Kind.Q])
    on_bus, on_element = power & meters.on_bus, power & (meters.scope == Scope.ELEMENT)
    signs = [
        ("every bus P and Q", "they count generation", on_bus),
        ("P and Q at the generating buses", "they count generation", on_bus & meters.feeds),
        ("the readings on generators", "they count load", on_element & (meters.load_sign < 0)),
        ("the readings on loads", "they count generation", on_element & (meters.load_sign > 0)),
    ]
    reversal = 2 * problem.values / problem.std
    # Many wrong rows can outvote the few that add them up, and then lie far from any flag.
    as_listed = np.sign(problem.values) * current.snapshot.prior.direction
    for which, counted, rows in signs:
        is_due = rows.any() and (as_listed @ rows < 0 or may_mend(rows, reversal))
        if is_due and np.ptp(meters.target[rows]):  # else it is one device
            error = _error(f"Reverse the sign of {which}", f"{counted} positive, unlike pandapower")
            yield Convention(error, _scaled(model, rows, -1.0), price)

    vm = model.function.states.coordinates(current.fit.iterate.x)[:, 1][model.function.terminal]
    if may_mend(rows := on_bus & (meters.shunt != 0), meters.shunt * vm**2 / problem.std):
        other = not meters.with_shunts
        statement = f"the bus powers {'include' if other else 'leave out'} the shunts"
        error = _error(f"Pass bus_power_includes_shunts={other}", statement)
        # It has nothing to tune, so where only one reading can tell, that is evidence enough.
        low = SETTINGS.single_flag_share * (price - SETTINGS.convention_price)
        yield Convention(error, _with_shunts(model, other), low if rows.sum() <= 2 else price)

    if (rows := used & reads[Kind.IA]).any() and not np.any(model.function.local_angles):
        local = replace(model, function=replace(model.function, local_angles=rows))
        action = "Take the ia readings against the slack"
        statement = "they are taken against the local voltage"
        for sign, remark in ((1.0, ""), (-1.0, ", with a lag counted positive")):
            if may_mend(rows, _change(current, turned := _scaled(local, rows, sign))):
                error = ModelError("angle_reference", action, statement + remark)
                yield Convention(error, turned, price)


def _error(action: str, statement: str, is_applied: bool = True) -> ModelError:
    return ModelError("convention", action, statement, is_applied=is_applied)


def _scaled(model: MeteredNetwork, rows: Mask, factor: Floats | float) -> MeteredNetwork:
    per_unit = model.meters.per_unit * np.where(rows, factor, 1.0)
    return replace(model, meters=replace(model.meters, per_unit=per_unit))


def _with_shunts(model: MeteredNetwork, counted: bool) -> MeteredNetwork:
    function, meters = model.function, model.meters
    rows = np.flatnonzero(model.is_reading & meters.on_bus)
    admittance = meters.shunt[rows] * np.where(function.kind[rows] == Kind.P, 1, -1j)
    data = function.coefficients.data.copy()
    data[model.incidence.entries(rows, function.terminal[rows])] += admittance * (2 * counted - 1)
    function = replace(function, coefficients=with_entries(function.coefficients, data))
    return replace(model, function=function, meters=replace(meters, with_shunts=counted))
