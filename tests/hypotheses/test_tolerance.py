import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import OptionError, StateEstimation, estimate
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0.03, "auto"])
def test_ordinary_errors_in_line_data_flag_no_good_meter(tolerance):
    false_flags, misled, used = 0, 0, []
    for seed in range(8):
        net, bad, _ = grids.telemetry("case118", "tolerance", seed)
        result = estimate(net, zero_injection="no_inj_bus", model_tolerance=tolerance)
        false_flags += len(set(result.bad) - set(bad))
        misled += grids.deviations(net) > 6
        used.append(result.model_tolerance)
        assert ("model_tolerance" in grids.kinds_of(result)) == (tolerance == "auto")
    assert false_flags <= 4
    assert misled <= 1
    assert np.mean(used) == pytest.approx(0.03, rel=0.25)


def test_a_right_model_gets_no_tolerance():
    for fault in (None, "scattered", "dead"):
        net, _, _ = grids.telemetry("case118", fault)
        assert estimate(net, zero_injection="no_inj_bus").model_tolerance == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_gross_errors_that_are_too_poorly_checked_for_a_flag_get_no_tolerance(seed):
    net, _ = grids.snapshot("case1354pegase", "injections", 0.02, seed=seed)
    result = estimate(net)
    assert result
    assert "model_tolerance" not in grids.kinds_of(result)


@pytest.mark.parametrize("tolerance", [0.03, "auto"])
def test_a_lone_busbar_with_noisy_voltmeters_has_no_impedances_to_blame(tolerance):
    net, values = grids.empty(), np.append(np.linspace(0.96, 1.04, 29), 1.25)
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    for value in values:
        pp.create_measurement(net, "v", "bus", value, 0.01, 0)
    result = estimate(net, model_tolerance=tolerance)
    assert (list(result.bad), result.model_tolerance) == ([29], 0)
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.0)


@pytest.mark.parametrize("layout", ["full", "pmu"])
def test_the_impedances_are_states_with_the_right_derivatives(layout):
    net = grids.metered(grids.shipped("example_multivoltage"), layout, seed=0)
    estimation = StateEstimation(net, algorithm="wls", model_tolerance=0.05)
    assert estimation.estimate()
    model = estimation.model
    own = (model.columns.quantity == "log_impedance").to_numpy()
    assert own.sum() == (model.rows.role == "impedance").sum() > len(net.line)
    direction = 1e-6 * own * np.random.default_rng(0).standard_normal(len(own))
    change = (model.h(model.x + direction) - model.h(model.x - direction)) / 2
    assert np.allclose(model.jacobian() @ direction, change, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("tolerance", [-0.1, 3, "some"])
def test_a_tolerance_must_be_a_share(tolerance):
    with pytest.raises(OptionError, match="model_tolerance"):
        estimate(grids.metered(grids.radial()), model_tolerance=tolerance)


def test_without_mending_a_tolerance_keeps_its_finding_beside_a_wrong_tap():
    net, _, _ = grids.telemetry("case118", "tolerance")
    net.trafo.loc[0, "tap_pos"] += 4
    result = estimate(net, zero_injection="no_inj_bus", mend_model=False)
    said = {finding.kind: finding.applied for finding in result.findings if not finding.ambiguous}
    assert (said["model_tolerance"], said["tap_position"]) == (True, False)
    assert result.model_tolerance == pytest.approx(0.03, rel=0.4)
