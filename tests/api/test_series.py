import gc
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest

from pp_robust_se import (
    EstimationWarning,
    MeasurementError,
    Status,
    estimate,
    estimate_series,
    simulate,
)
from tests import grids, layouts
from tests.recordings import record


def day(snapshots=6, grid="case14"):
    net = grids.shipped(grid)
    net.measurement = simulate.readings(net)
    rows = [simulate.add_noise(net.measurement, seed).value for seed in range(snapshots)]
    return net, pd.DataFrame(rows, pd.date_range("2026-01-01", periods=snapshots, freq="h"))


def same(a, b):
    return all(getattr(a, name).equals(getattr(b, name)) for name in ("vm_pu", "va_degree", "bad"))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("options", [{}, {"pseudo_measurements": 0.3}, {"refine": False}], ids=str)
def test_the_answers_equal_single_calls(options):
    net, values = day(grid="create_cigre_network_mv")
    values.iloc[1, 20] *= -1
    values.iloc[2, [3, 20, 35]] = np.nan
    found = estimate_series(net, values.iloc[:, ::-1], progress=False, **options)
    assert found
    assert "res_measurement_est" not in net
    for time, row in values.iterrows():
        net.measurement["value"] = row
        estimate(net, **options)
        assert np.allclose(found.vm_pu.loc[time], net.res_bus_est.vm_pu, atol=1e-8, rtol=0)
        assert np.allclose(found.va_degree.loc[time], net.res_bus_est.va_degree, atol=1e-6, rtol=0)
        assert found.bad.loc[time].tolist() == net.res_measurement_est.bad.tolist()


@pytest.mark.usefixtures("quiet")
def test_a_neighbour_under_other_load_and_errors_does_not_mislead():
    recorded = record(grids.shipped("case_ieee30"), 12, coverage=0.6)
    net, values = recorded.net, recorded.noisy(gross=0.03)
    found = estimate_series(net, values, progress=False)
    for time, row in values.iterrows():
        net.measurement["value"] = row
        estimate(net)
        assert np.allclose(found.vm_pu.loc[time], net.res_bus_est.vm_pu, atol=1e-7, rtol=0)


def test_a_failed_snapshot_is_reported_by_its_time():
    net, values = day()
    values.iloc[2] = np.nan
    with pytest.warns(EstimationWarning, match="1 of 6 snapshots failed, at 2026-01-01 02:00"):
        found = estimate_series(net, values, progress=False)
    assert not found
    assert found.success.tolist() == found.vm_pu.notna().all(axis=1).tolist() == [1, 1, 0, 1, 1, 1]
    assert found.failures.status.to_dict() == {values.index[2]: Status.UNOBSERVABLE}


def test_the_summary_shows_which_meter_needs_a_visit(capsys):
    net, values = day()
    values.iloc[3:, 16] = 0.0
    values.columns = values.columns.astype(str)  # as from a CSV file
    meters = estimate_series(net, values).meters
    assert "6/6" in capsys.readouterr().err
    assert meters.query("flagged > 0").index.tolist() == [16]
    assert meters.loc[16, ["used", "flagged_share", "usual_cause"]].tolist() == [
        6,
        0.5,
        "dead meter reading 0",
    ]
    assert meters.mean_residual[16] == pytest.approx(-net.measurement.value[16] / 2, rel=0.05)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda v: v.rename(columns={3: 999}), "999 of values matches no row"),
        (
            lambda v: v.iloc[:, 2:].add_prefix("m").rename(columns={"m13": "M 13"}),
            "M 13 .did you mean 'm13'",
        ),
        (
            lambda v: v.add_prefix("m").rename(columns={"m0": "twin"})[["twin"]],
            "name of several rows",
        ),
        (lambda v: v.rename(columns={3: 4}), "4 of values stands twice"),
        (lambda v: v.astype(object).mask(v == v.iloc[1, 5], "n/a?"), "5 of values holds text"),
    ],
)
def test_bad_columns_are_an_error(spoil, message):
    net, values = day(2)
    net.measurement["name"] = ["twin", "twin", *(f"m{k}" for k in net.measurement.index[2:])]
    with pytest.raises(MeasurementError, match=message):
        estimate_series(net, spoil(values), progress=False)


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_series():
    net, values = day(1, "case118")

    def peak_beyond_results(snapshots):
        repeated = values.iloc[[0] * snapshots].reset_index(drop=True)
        gc.collect()  # so that both runs collect their garbage at the same points
        tracemalloc.start()
        found = estimate_series(net, repeated, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - sum(t.to_numpy().nbytes for t in (found.vm_pu, found.va_degree, found.bad))

    peak_beyond_results(1)
    assert peak_beyond_results(256) < 1.3 * peak_beyond_results(64)


@pytest.mark.slow
def test_the_answers_do_not_depend_on_the_workers():
    net, values = day(37)  # more than one batch
    assert same(*(estimate_series(net, values, n_jobs=n, progress=False) for n in (1, 2)))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_it_runs_on_a_dask_cluster():
    from distributed import Client, LocalCluster, get_task_stream

    net, values = day()
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **settings) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        get_task_stream() as stream,
    ):
        found = estimate_series(net, values, n_jobs=-1, progress=False)
    assert stream.data
    assert same(found, estimate_series(net, values, progress=False))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_any_backend_of_joblib_gives_the_same_answers(backend):
    net, values = day()
    expected = estimate_series(net, values, progress=False)
    with joblib.parallel_config(backend=backend):
        assert same(estimate_series(net, values, n_jobs=2, progress=False), expected)


@pytest.mark.usefixtures("quiet")
def test_where_several_states_fit_no_snapshot_depends_on_the_one_before():
    net, _ = day(1, "case_ieee30")
    layouts.apply(layouts.ammeters, net, 0)
    values = pd.DataFrame(
        [simulate.add_noise(net.measurement, k).value for k in range(3)], range(3)
    )
    forward, alone = (estimate_series(net, rows, progress=False) for rows in (values, values[2:]))
    assert forward.vm_pu.iloc[2].tolist() == pytest.approx(alone.vm_pu.iloc[0].tolist(), abs=1e-9)
