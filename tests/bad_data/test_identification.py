import copy

import numpy as np
import pandapower as pp
import pandapower.estimation
import pytest

from pp_robust_se import EstimationWarning, StateEstimation, estimate
from tests import grids


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "layout", "share", "kind"),
    [
        ("case30", "scada", 0.05, "gross"),
        ("case30", "full", 0.15, "gross"),
        ("case118", "scada", 0.05, "unit"),
        ("case118", "full", 0.05, "flip"),
        ("case118", "full", 0.05, "zero"),
        ("create_cigre_network_mv", "scada", 0.05, "gross"),
        ("case1354pegase", "scada", 0.05, "unit"),
    ],
)
@pytest.mark.usefixtures("quiet")
def test_the_estimate_is_as_good_as_if_the_bad_meters_were_known(grid, layout, share, kind):
    ratios, hits, flags, errors = [], 0, 0, 0
    for seed in range(3 if "pegase" in grid else 10):
        net, planted = grids.snapshot(grid, layout, share, kind, seed)
        informed, bad = grids.without(net, planted), estimate(net).bad
        assert estimate(informed, "wls")
        ratios.append(grids.rmse(net) / grids.rmse(informed))
        hits, flags, errors = (
            hits + len({*bad} & {*planted}),
            flags + len(bad),
            errors + len(planted),
        )
    assert np.exp(np.mean(np.log(ratios))) < 1.35
    assert hits >= 0.9 * max(flags, errors)


@pytest.mark.parametrize("algorithm", ["robust", "wls"])
@pytest.mark.parametrize("grid", ["case30", "case118", "case300"])
def test_on_clean_data_it_is_pandapowers_wls(grid, algorithm):
    net, _ = grids.snapshot(grid)
    theirs = copy.deepcopy(net)
    pandapower.estimation.estimate(theirs)
    assert estimate(net, algorithm).bad == []
    assert np.abs(grids.phasors(net.res_bus_est) - grids.phasors(theirs.res_bus_est)).max() < 1e-6


@pytest.mark.parametrize("row", [3, 44, 70, 100, 150])
def test_the_size_of_an_error_does_not_move_the_estimate(row):
    net, _ = grids.snapshot("case30")
    informed, value = grids.without(net, [row]), net.measurement.value[row]
    estimate(informed, "wls")
    for sigmas in (20, -300, 1e4, -1e6, 1e6):
        net.measurement.loc[row, "value"] = value + sigmas * net.measurement.std_dev[row]
        assert estimate(net).bad == [row]
        assert (
            np.abs(grids.phasors(net.res_bus_est) - grids.phasors(informed.res_bus_est)).max()
            < 1e-7
        )


def test_normalised_residuals_equal_the_dense_formula_and_meet_the_threshold():
    net, _ = grids.snapshot("case30", share=0.05)
    estimation = StateEstimation(net, threshold=2.5)
    estimation.estimate()
    model, table = estimation.model, net.res_measurement_est
    H, r = (
        model.jacobian().toarray() / model.std_dev[:, None],
        (model.y - model.h()) / model.std_dev,
    )
    q = np.sum(H @ np.linalg.inv(H[~table.bad].T @ H[~table.bad]) * H, axis=1)
    expected = np.abs(r) / np.sqrt(np.where(table.bad, 1 + q, 1 - q))
    assert np.allclose(table.normalized_residual, expected, rtol=1e-3, atol=1e-4)
    assert table.bad.equals(table.normalized_residual > 2.5)
    assert np.allclose(table.value_est + table.residual, net.measurement.value)


@pytest.mark.parametrize("refine", [True, False])
def test_the_largest_floats_are_bad_readings_like_any_other(refine):
    net, _ = grids.snapshot("case30")
    net.measurement.loc[[5, 100], "value"] = [1e300, -3.4e38]
    assert estimate(net, refine=refine).bad == [5, 100]
    assert grids.rmse(net) < 2e-3


@pytest.mark.parametrize(("error", "is_bad"), [(1.0, False), (-3.0, False), (20.0, True)])
def test_noise_on_a_branch_too_weak_to_carry_it_is_no_bad_reading(error, is_bad):
    net = grids.radial()
    weak = pp.create_line_from_parameters(net, 1, 4, 1.0, 2e5, 3e5, 0.0, 1.0)
    grids.metered(net)
    (row,) = grids.rows(net, "p", "line", weak, "from")
    net.measurement.loc[row, ["value", "std_dev"]] = 0.01 * error, 0.01
    assert estimate(net).bad == [row] * is_bad


def test_only_the_wrong_twin_is_named():
    net = grids.metered(grids.radial(), seed=0)
    twin = grids.add(net, "p", "line", 1, "from")
    net.measurement.loc[twin, "value"] += 1
    assert estimate(net).bad == twin


def test_an_understated_std_dev_is_rescaled():
    net, planted = grids.snapshot("case118", noise=5.0)
    with pytest.warns(EstimationWarning, match="times the declared std_dev"):
        result = estimate(net, lam=7)
    assert result.noise_scale == pytest.approx(5, rel=0.15)
    assert (result.bad, result.lam) == (planted, 7)


def test_a_saturated_lam_is_reported_once_and_replaced():
    net, _ = grids.snapshot("case300", "full", 0.05)
    expected = estimate(net)
    with pytest.warns(
        EstimationWarning, match=f"lam=7 saturates.*lam={expected.lam:.1f}"
    ) as warned:
        result = estimate(net, lam=7)
    assert len(warned) == 1
    assert (result.bad, result.lam) == (expected.bad, expected.lam)
    with pytest.warns(EstimationWarning, match="saturates"):
        assert estimate(net, lam=7, refine=False).lam == 7


@pytest.mark.parametrize(("grid", "share"), [("case30", 0.05), ("case300", 0)])
def test_a_lam_that_suffices_is_used_in_silence(grid, share):
    assert estimate(grids.snapshot(grid, share=share)[0], lam=7).lam == 7


@pytest.mark.usefixtures("quiet")
def test_flags_never_leave_the_state_undetermined():
    for seed in range(8):
        net, _ = grids.snapshot("case300", "flows", 0.02, seed=seed)
        assert estimate(net)
        assert net.res_bus_std_est.vm_pu.max() < 1


@pytest.mark.usefixtures("quiet")
def test_without_its_only_voltmeter_the_level_is_stated_as_unknown():
    net = grids.flow(grids.radial())
    grids.add(net, "v", "bus", 0)
    grids.add(net, "p q", "bus", [1, 2, 3, 4])
    net.measurement.loc[0, "value"] *= 20
    result = estimate(net)
    assert (result.bad, grids.kinds_of(result)) == ([0], ["barely_observable"])
    assert net.res_bus_std_est.vm_pu.min() > 0.1
    assert grids.deviations(net) < 1
    assert "kV given for pu" in " ".join(str(result).split())


@pytest.mark.usefixtures("quiet")
@pytest.mark.slow
def test_two_reversed_readings_that_agree_seldom_outvote_the_rest():
    ratios = []
    for seed in range(8):
        net, planted = grids.snapshot("case1354pegase", share=0.05, kind="flip", seed=seed)
        informed = grids.without(net, planted)
        assert estimate(net)
        assert estimate(informed, "wls")
        ratios.append(grids.rmse(net) / grids.rmse(informed))
    assert np.exp(np.log(ratios).mean()) < 1.7
    assert max(ratios) < 10  # least squares has about 80


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_errors_among_bus_powers_alone_do_not_pass_for_noise():
    results = [
        estimate(grids.snapshot("case118", "injections", 0.02, seed=k)[0]) for k in range(20)
    ]
    assert all(results)
    assert sum("noise" in grids.kinds_of(result) for result in results) <= 1
    assert (
        sum(any(f.element_type and not f.ambiguous for f in each.findings) for each in results) <= 1
    )


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", grids.hazards("errors_that_look_like_noise"))
def test_errors_that_smear_into_much_noise_are_neither_noise_nor_a_convention(name):
    result = estimate(grids.stored(name))
    assert result.bad
    assert not {"noise", "convention"} & {*grids.kinds_of(result)}


@pytest.mark.usefixtures("quiet")
def test_real_noise_on_few_meters_is_not_taken_for_bad_readings():
    result = estimate(grids.snapshot("case118", "injections", noise=8.0)[0])
    assert (result.bad, result.noise_scale) == ([], pytest.approx(8, rel=0.3))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("side", ["from", "to"])
def test_a_station_load_is_not_taken_to_draw_what_its_generator_feeds(side):
    """Two meters disagree on the direction, and nothing else tells."""
    net = grids.radial(2)
    net.line["length_km"], net.load[["p_mw", "q_mvar"]] = 0.1, [0.1, 0.02]
    pp.create_sgen(net, 1, 6.0, 1.0)
    grids.add(grids.flow(net), "v", "bus", [0, 1])
    rows = {each: grids.add(net, "p q", "line", 0, each) for each in ("from", "to")}
    net.measurement.loc[rows[side], "value"] *= -1
    assert estimate(net).bad == rows[side]


@pytest.mark.parametrize(
    ("kind", "table", "side", "std", "error"),
    [
        ("ia", "line", "from", 0.01, 90.0),
        ("ia", "line", "to", 0.01, -170.0),
        ("va", "bus", None, 0.005, 40.0),
        ("p", "line", "from", 1e-4, 2.0),
        ("v", "bus", None, 1e-5, 0.08),
    ],
)
def test_a_very_precise_meter_can_be_off_by_thousands_of_std_dev(kind, table, side, std, error):
    net = grids.metered(grids.radial(5))
    grids.add(net, "va", "bus", [0, 2, 3] if kind == "va" else [])
    (row,) = grids.add(net, kind, table, 1, side, std)
    net.measurement.loc[row, "value"] += error
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == ([], [row])
    assert grids.errors(net).max() < 1e-6
