import numpy as np
import pandas as pd
import pytest

from pp_robust_se import OptionError, estimate, estimate_series, simulate
from tests import grids, recordings


@pytest.mark.usefixtures("quiet")
def test_every_column_is_that_of_a_single_call():
    net, _ = grids.snapshot("example_multivoltage", share=0.02)
    values = pd.DataFrame([net.measurement.value * np.nan, net.measurement.value])
    estimate(net)
    tables = [name for name in net if name.endswith("_est") and len(net[name]) and name[0] != "_"]
    outputs = [(table, column) for table in tables for column in net[table]]
    day = estimate_series(net, values, outputs=outputs, progress=False)
    assert len(tables) == 22
    assert [*day.outputs] == outputs
    for (table, column), frame in day.outputs.items():
        pd.testing.assert_series_equal(frame.iloc[1], net[table][column], check_names=False)
    assert day.outputs["res_line_est", "p_from_mw"].iloc[0].isna().all()


def test_the_account_of_a_frozen_meter_is_that_of_a_bad_one():
    recorded = recordings.steady()
    values = recorded.noisy()
    values.iloc[9:, 20] = values.iloc[9, 20] + 10 * recorded.net.measurement.std_dev[20]
    columns = ("bad", "skipped", "reason", "residual", "value_est")
    outputs = [("res_measurement_est", column) for column in columns]
    day = estimate_series(recorded.net, values, outputs=outputs, **recordings.OPTIONS)
    bad, skipped, reason, residual, estimated = day.outputs.values()
    assert bad.equals(day.bad)
    assert not skipped.any(axis=None)
    assert reason[20].tolist() == [""] * 9 + ["gross error"] + ["frozen value"] * 14
    assert np.allclose(residual, values - estimated)
    assert np.allclose(day.meters.mean_residual, residual.mean())


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("res_line_est", "is a pair like"),
        ([("res_line", "i_ka")], "did you mean 'res_line_est'"),
        ([("res_line_est", "loading")], "'loading'.* has p_from_mw"),
    ],
)
def test_bad_outputs_are_named(outputs, message):
    net = grids.shipped("case14")
    net.measurement = simulate.readings(net)
    with pytest.raises(OptionError, match=message):
        estimate_series(net, pd.DataFrame([net.measurement.value]), outputs=outputs)
