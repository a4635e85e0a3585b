"""Unusual grids, arguments and callers get an answer or an error that names the remedy."""

import sys

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import GridError, MeasurementError, OptionError, estimate, suggest_meters
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def busbar(q_mvar):
    """A net without branches, whose reactor of 3 Mvar really draws `q_mvar`."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, bus := pp.create_bus(net, 10.0))
    pp.create_shunt(net, bus, 3.0)
    for _ in range(2):
        pp.create_measurement(net, "v", "bus", 1.0, 0.001, bus)
        for table in ("ext_grid", "shunt"):
            pp.create_measurement(net, "q", table, q_mvar, 0.02, 0)
    return net


@pytest.mark.parametrize("q_mvar", [0.0, 2.0, 4.5])
def test_a_wrong_shunt_is_found_in_a_grid_without_branches(q_mvar):
    result = estimate(net := busbar(q_mvar))
    assert [finding.kind for finding in result.findings] == ["shunt"]
    assert net.res_shunt_est.q_mvar[0] == pytest.approx(q_mvar, abs=0.02)


def test_no_meter_is_suggested_for_the_loadings_of_a_grid_without_branches():
    with pytest.raises(GridError, match="no line or transformer"):
        suggest_meters(busbar(3.0), 1, target="loading_percent")


@pytest.mark.parametrize(
    ("spoil", "error", "complaint"),
    [
        (lambda table: [0, 1], OptionError, "must be a DataFrame .* not list"),
        (lambda table: table.iloc[0], OptionError, "must be a DataFrame .* not Series"),
        (lambda table: table.iloc[:0], OptionError, "has no rows"),
        (lambda table: table.drop(columns="std_dev"), MeasurementError, "needs .* std_dev"),
        (lambda table: table.assign(element=[0, 77]), MeasurementError, r"(?s:.*) row 1 \(77\)"),
        (lambda table: table.assign(std_dev=[1, np.nan]), MeasurementError, "has no .* in row 1"),
    ],
)
def test_wrong_candidates_are_refused_by_that_name(spoil, error, complaint):
    net = grids.metered(grids.radial())
    with pytest.raises(error, match=f"^candidates {complaint}"):
        suggest_meters(net, 1, candidates=spoil(net.measurement.iloc[:2]))


@pytest.mark.parametrize(("name", "value"), [("count", True), ("init", "warm"), ("target", [1])])
def test_another_wrong_argument_of_suggest_meters_is_named(name, value):
    with pytest.raises(OptionError, match=f"^{name} must"):
        suggest_meters(grids.metered(grids.radial()), **{"count": 1, name: value})


def test_a_debugger_can_step_through_estimate():
    def step(frame, event, _):
        """At every line, pdb reads the frame's variables, and may add one of its own."""
        if frame.f_code is not estimate.__code__ and frame.f_back.f_code is not estimate.__code__:
            return None
        outer = frame if frame.f_code is estimate.__code__ else frame.f_back
        outer.f_locals[f"step {len(outer.f_locals)}"] = event
        return step

    net, before = grids.metered(grids.radial()), sys.gettrace()
    sys.settrace(step)
    try:
        assert estimate(net)
    finally:
        sys.settrace(before)
