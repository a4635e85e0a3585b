import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import GridError, calibrate, estimate_3ph, estimate_series, simulate
from tests import feeders


def metered(truth, seed=None):
    rows = simulate.readings(feeders.solved(truth), "full", voltage_std=0.001, by_phase=True)
    return rows if seed is None else simulate.add_noise(rows, seed)


@pytest.mark.parametrize("mva", [1e5, 1e9, 1e12, np.inf])
def test_an_infinite_bus_is_estimated_like_any_other(mva):
    net = feeders.feeder(buses=5)
    net.ext_grid["s_sc_max_mva"] = 1e5
    net.measurement = metered(net)
    net.ext_grid["s_sc_max_mva"] = mva
    assert estimate_3ph(net, zero_injection="no_inj_bus")
    assert feeders.error(net) < 1e-5


@pytest.mark.parametrize(("group", "kind"), [("Dyn", "delta"), ("YNyn", "wye")])
def test_unbalance_from_the_grid_above_is_no_error(group, kind):
    net = feeders.feeder(buses=5, group=group)
    truth = copy.deepcopy(net)
    pp.create_asymmetric_load(truth, 0, 1.5, type=kind)
    net.measurement = metered(truth, 0).query("element_type != 'bus' or element != 0")
    result = estimate_3ph(net, zero_injection="no_inj_bus")
    net["res_bus_3ph"] = truth.res_bus_3ph
    assert truth.res_bus_3ph.unbalance_percent[0] > 0.5
    assert (result.bad, result.findings) == ([], [])
    vm = [f"vm_{phase}_pu" for phase in "abc"]
    assert ((net.res_bus_3ph_est - truth.res_bus_3ph) / net.res_bus_3ph_std_est)[vm].abs().max(
        axis=None
    ) < 4


def test_a_series_follows_the_impedance_of_the_source():
    net = feeders.feeder(buses=5)
    truth = copy.deepcopy(net)
    truth.ext_grid["s_sc_max_mva"] = 0.5
    net.measurement = metered(truth)
    values = pd.DataFrame([net.measurement.value])
    changes = {("ext_grid", "s_sc_max_mva"): pd.DataFrame({0: 0.5}, values.index)}
    series = estimate_series(net, values, changes=changes, progress=False)
    assert np.allclose(
        series.vm_pu.iloc[0], truth.res_bus_3ph.filter(like="vm_").stack(), atol=1e-7, rtol=0
    )


@pytest.mark.slow
@pytest.mark.usefixtures("quiet")
def test_a_calibrated_impedance_holds_in_every_sequence():
    net, rows, columns = feeders.feeder(buses=5), [], ["vk_percent", "vk0_percent"]
    truth = copy.deepcopy(net)
    truth.trafo[[*columns, "vkr_percent", "vkr0_percent"]] *= 1.5
    truth.trafo[["pfe_kw", "i0_percent"]] /= 1.5
    for step in range(12):
        truth.asymmetric_load["scaling"] = 2 + 0.3 * step
        net.measurement = simulate.readings(
            feeders.solved(truth), "full", voltage_std=1e-4, by_phase=True
        )
        rows.append(simulate.add_noise(net.measurement, step).value)
    values = pd.DataFrame(rows, range(12))
    better, _ = calibrate(net, values, progress=False).apply(net, values)
    assert np.allclose(better.trafo[columns], truth.trafo[columns], rtol=0.03)


@pytest.mark.parametrize(
    ("table", "columns", "value"),
    [
        ("trafo", ["vkr0_percent"], 9.0),
        ("line", ["r0_ohm_per_km", "x0_ohm_per_km"], 0.0),
        ("ext_grid", ["x0x_max"], 0.0),
    ],
)
def test_zero_sequence_data_without_an_impedance_are_named(table, columns, value):
    net = feeders.village()
    net[table].loc[0, columns] = value
    with pytest.raises(GridError, match=f"{table} 0"):
        estimate_3ph(net)


def test_bus_powers_leave_out_the_shunts_as_in_the_power_flow():
    net = feeders.feeder(extras=True)
    net.measurement = metered(net).dropna(subset="value")
    estimate_3ph(net)
    found, true = (
        net[name].filter(like="q_").loc[4] for name in ("res_bus_3ph_est", "res_bus_3ph")
    )
    assert np.allclose(found, true, atol=1e-7)
