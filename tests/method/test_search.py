import logging
import re

import numpy as np
import pytest

from pp_robust_se import estimate, simulate
from pp_robust_se.adapter.grid import read_grid
from pp_robust_se.adapter.origin import build_model
from pp_robust_se.adapter.table import read_table
from pp_robust_se.method.estimator import Estimator
from pp_robust_se.options import Options
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def test_reversed_devices_are_put_right_as_wholes():
    reasons = []
    for seed in range(8):
        net, bad, _ = grids.telemetry("case118", "polarity", seed)
        assert len({*estimate(net, zero_injection="no_inj_bus").bad} - {*bad}) <= 2
        reasons += [*net.res_measurement_est.reason[bad]]
    assert reasons.count("reversed sign") > 0.85 * len(reasons)


def test_a_fault_that_others_have_hidden_is_found_in_a_later_pass():
    net, _, _ = grids.telemetry("case118", "tap", 1)
    assert estimate(net, zero_injection="no_inj_bus")
    with_the_tap_alone = grids.rmse(net)
    net.measurement, _ = simulate.plant_device_faults(net, "polarity", 0.08, 1)
    assert estimate(net, zero_injection="no_inj_bus")
    assert grids.rmse(net) < 1.5 * with_the_tap_alone


def test_debug_mode_logs_the_objective_of_each_start(caplog):
    net, _ = grids.snapshot("case14", "full")
    net.measurement.loc[net.measurement.measurement_type == "q", "value"] *= -1
    with caplog.at_level(logging.INFO, "pp_robust_se"):
        estimate(net)
        assert not caplog.messages
        estimate(net, debug_mode=True)
    steps = re.findall(r"Objective +(\S+) with +\d+ rejected: (.*)", caplog.text)
    assert "programme" in steps[0][1]
    (under_it,) = [float(value) for value, step in steps if "every Q" in step]
    assert under_it == min(float(value) for value, _ in steps) < float(steps[0][0])


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["open", "impedance", "tap", "dead"])
def test_an_element_has_at_most_one_finding(fault):
    for seed in range(10):
        result = estimate(
            grids.telemetry("case_ieee30", fault, seed)[0], zero_injection="no_inj_bus"
        )
        named = [(each.element_type, each.element) for each in result.findings if each.element_type]
        assert result
        assert len(named) == len({*named})


def test_a_switching_starts_where_the_user_has_asked_and_keeps_the_trusted_elements():
    net, real = grids.shipped("case_ieee30"), grids.shipped("case_ieee30")
    real.line.loc[9, "length_km"] *= 2
    net.line.loc[15, "in_service"] = False
    net.measurement = simulate.readings(grids.flow(real), "full")
    grid, readings, options = read_grid(net), read_table(net, net.measurement), Options()
    start = real.res_bus.vm_pu.to_numpy(), real.res_bus.va_degree.to_numpy()
    estimator = Estimator(build_model(grid, readings, options), options, start)
    free = estimator.estimate(readings.value).best
    bound = estimator.estimate(readings.value, admits=lambda each: each.key != ("line", 9)).best
    assert {each.key for each in free.hypotheses} == {("line", 9), ("line", 15)}
    assert {("line", 9), ("line", 15)} & {each.key for each in bound.hypotheses} == {("line", 15)}
    assert np.allclose(
        free.model.on_buses(free.model.voltages_at(free.snapshot.start))[:, 1], start[0]
    )


def test_a_finding_calls_an_element_by_its_name():
    net, _, line = grids.telemetry("case118", "open")
    net.line.loc[line, "name"] = "North"
    (finding,) = estimate(net, zero_injection="no_inj_bus").findings
    assert finding.message.startswith(f"Open line {line} (North): ")
