"""One convention wrong throughout."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..adapter.zeros import occupied_busbars
from ..arrays import Floats, Mask
from ..findings import Finding
from ..model.accuracy import is_flow
from ..model.metered_network import Scope
from ..model.rows import Kind
from .net_estimate import Hypothesis, NetEstimate

WIDESPREAD = 0.4  # of the readings that a convention touches
BROKEN = 0.2  # of all readings; the fit may then have followed the wrong ones


def convention_hypotheses(current: NetEstimate) -> Iterator[Hypothesis]:
    solution, grid = current.solution, current.grid
    model, fit, threshold = solution.model, solution.evidence, solution.threshold
    kind, meters = model.function.kind, model.meters
    used = solution.snapshot.readings
    suspect = used & (fit.rejected | ~(fit.normalised < threshold))
    if current.succeeded and not suspect.any():
        return
    is_broken = not current.succeeded or suspect.sum() > BROKEN * used.sum()
    telling = used & (np.abs(solution.snapshot.prior.value) > threshold)

    def widespread(signs: Mask, among: Mask) -> bool:
        return bool((signs & among).sum() > WIDESPREAD * among.sum())

    def scaled(rows: Mask, factor: Floats | float, message: str) -> Iterator[Hypothesis]:
        values, count = current.readings.value.copy(), len(model.source)
        values[model.source] *= np.where(rows, factor, 1.0)[:count]
        mended = current.with_values(values)
        if mended.refutes(current, current.price):
            yield Hypothesis(Finding("convention", message), mended, current.price)

    at_shunt = used & (np.abs(meters.shunt) > threshold * fit.problem.std)
    if at_shunt.any() and (is_broken or widespread(suspect, at_shunt)):
        other = not current.options.bus_power_includes_shunts
        message = (
            f"The bus powers {'include' if other else 'leave out'} the shunts: "
            f"pass bus_power_includes_shunts={other}."
        )
        mended = current.with_model(
            grid.net, replace(current.options, bus_power_includes_shunts=other)
        )
        # It has nothing to tune, so one reading that it fits exactly is evidence enough.
        is_fair = mended.solution.fit.problem.redundancy >= fit.problem.redundancy
        if is_fair and mended.refutes(current, current.low_price):
            yield Hypothesis(Finding("convention", message), mended, current.low_price)

    on_bus = meters.scope == Scope.BUSBAR
    if (telling & on_bus).any() and (is_broken or widespread(suspect, telling & on_bus)):
        message = "The bus powers count generation positive; pandapower counts load positive."
        yield from scaled(on_bus, -1.0, f"{message} Reverse the sign of every bus P and Q.")
    feeding = on_bus.copy()
    feeding[on_bus] = occupied_busbars(grid, grid.elements.sign < 0)[meters.target[on_bus]]
    if (suspect & feeding).sum() > 1 and (is_broken or widespread(suspect, telling & feeding)):
        message = "At the generating buses, generation is counted positive."
        yield from scaled(feeding, -1.0, f"{message} Reverse the sign of their P and Q.")

    impossible, is_voltage = solution.snapshot.prior.impossible, kind == Kind.V
    if widespread(impossible, used & is_voltage):
        base_kv = model.function.network.base_kv[model.function.terminal]
        yield from scaled(is_voltage, 1 / base_kv, "The voltages are in kV: divide them by vn_kv.")
    if is_broken and (impossible & used & is_flow(kind)).any():
        message = "The powers are in kW and kvar: divide them by 1000."
        yield from scaled((kind == Kind.P) | (kind == Kind.Q), 1e-3, message)
