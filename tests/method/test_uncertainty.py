import numpy as np
import pytest
import scipy.linalg

from pp_robust_se import EstimationWarning, StateEstimation, estimate
from tests import grids


@pytest.mark.parametrize("grid", ["case30", "create_cigre_network_mv"])
def test_standard_deviations_equal_the_dense_covariance_under_constraints(grid):
    net, _ = grids.snapshot(grid, "flows")
    estimation = StateEstimation(net)
    assert estimation.estimate(zero_injection="no_inj_bus").bad == []
    model = estimation.model
    H, exact = model.jacobian().toarray(), model.std_dev == 0
    assert exact.any()
    basis = scipy.linalg.null_space(H[exact])
    reduced = H[~exact] @ basis / model.std_dev[~exact, None]
    std = np.sqrt(np.diag(basis @ np.linalg.inv(reduced.T @ reduced) @ basis.T))
    expected = (
        model.columns.assign(std=std).query("bus >= 0").pivot(index="bus", columns="quantity")
    )
    assert np.allclose(net.res_bus_std_est.vm_pu, expected["std", "vm"], rtol=1e-4)
    angles = np.degrees(expected["std", "va"].fillna(0))
    assert np.allclose(net.res_bus_std_est.va_degree, angles, rtol=1e-4)


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    inside = []
    for seed in range(40):
        net, _ = grids.snapshot("case14", seed=seed)
        estimate(net)
        error = (net.res_bus_est - net.res_bus)[["vm_pu", "va_degree"]].abs()
        inside.append((error < 1.96 * net.res_bus_std_est).to_numpy()[1:])
    assert 0.9 < np.mean(inside) < 0.99


@pytest.mark.parametrize("wrong", [0, 1])
def test_two_meters_that_disagree_share_a_group_and_widen_the_interval(wrong):
    net = grids.flow(grids.radial())
    grids.add(net, "v", "bus", 0)
    grids.add(net, "p q", "line", [0, 1, 2], "from")
    grids.add(net, "q", "line", 3, "from")
    pair = grids.add(net, "p", "line", 3, "from") + grids.add(net, "p", "line", 3, "to")
    estimate(net)
    narrow = net.res_bus_std_est.va_degree[4]
    net.measurement.loc[pair[wrong], "value"] -= 0.8
    result, table = estimate(net), net.res_measurement_est
    assert len(result.bad) == 1
    assert table.query("ambiguity_group == 0").index.tolist() == pair
    assert "or else row" in " ".join(str(result).split())
    assert net.res_bus_std_est.va_degree[4] > 5 * narrow
    error = abs(net.res_bus_est.va_degree[4] - net.res_bus.va_degree[4])
    assert error < 2 * net.res_bus_std_est.va_degree[4]


def test_in_a_minimal_set_every_reading_is_critical():
    net = grids.flow(grids.radial())
    grids.add(net, "v", "bus", 0)
    grids.add(net, "p q", "bus", [1, 2, 3, 4])
    assert estimate(net)
    assert net.res_measurement_est.critical.all()
    assert estimate(grids.metered(net))
    assert not net.res_measurement_est.critical.any()


@pytest.mark.usefixtures("quiet")
def test_coarse_powers_without_a_voltage_still_converge():
    for seed in range(6):
        net = grids.metered(grids.shipped("case_ieee30"), "scada")
        powers = net.measurement.query("measurement_type != 'v'").assign(std_dev=20.0)
        net.measurement = grids.simulate.add_noise(powers, seed)
        assert estimate(net)


def test_no_voltage_reading_is_a_warning():
    net = grids.metered(grids.shipped("case30"))
    net.measurement = net.measurement.drop(grids.rows(net, "v", "bus"))
    with pytest.warns(EstimationWarning, match="barely observable: no good voltage reading"):
        assert estimate(net)
    assert grids.errors(net).max() < 1e-7


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_the_uncertainty_covers_errors_that_are_too_poorly_checked_to_show():
    deviations = []
    for seed in range(20):
        net, _ = grids.snapshot("case118", "flows", 0.05, seed=seed)
        assert estimate(net)
        deviations.append(grids.deviations(net))
    # No variance covers two errors that hide each other, and one run in nine has such a pair.
    assert np.mean(np.array(deviations) > 6) <= 0.2


@pytest.mark.usefixtures("quiet")
def test_a_zero_that_nothing_checks_is_doubted_where_other_zeros_mean_no_meter():
    net = grids.flow(grids.radial(8))
    grids.add(net, "v", "bus", 0, std=1e-6)
    grids.add(net, "p q", "line", range(6), "to")
    grids.add(net, "p q", "bus", range(1, 6))
    grids.add(net, "p q", "line", range(7), "from")
    net.measurement.loc[grids.rows(net, "p q", "line", [1, 3, 4, 6], "from"), "value"] = 0.0
    assert estimate(net)
    assert grids.errors(net)[7] > 1e-4
    assert grids.deviations(net) < 4


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("layout", "share", "is_said"),
    [("injections", 0.04, True), ("injections", 0, False), ("full", 0.04, False)],
)
def test_the_report_says_where_more_bad_readings_probably_hide(layout, share, is_said):
    report = " ".join(str(estimate(grids.snapshot("case57", layout, share)[0])).split())
    assert ("some of them are probably bad too" in report) == is_said
