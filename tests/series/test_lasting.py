"""Errors that only many snapshots show for what they are: theft, silence, drift and recurrence."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_robust_se import calibrate, estimate, estimate_series, simulate
from tests import grids, recordings
from tests.recordings import OPTIONS

pytestmark = pytest.mark.usefixtures("quiet")
HOURS = pd.date_range("2026-06-01", periods=24, freq="h")


def metered_feeder(theft_mw=0.15):
    """Return a feeder with a meter on each load and PV plant, and a day with theft at bus 5."""
    net, random = pp.create_empty_network(), np.random.default_rng(0)
    pp.create_buses(net, 8, 20.0)
    pp.create_ext_grid(net, 0, 1.02)
    for bus in range(1, 8):
        pp.create_line(net, bus - 1, bus, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_load(net, bus, 0.25, 0.08)
        pp.create_sgen(net, bus, 0.0065)
        for table, kind in ((t, k) for t in ("load", "sgen") for k in "pq"):
            pp.create_measurement(net, kind, table, 0.0, 0.002, bus - 1)
    for line, kind in ((n, k) for n in (0, 3) for k in "pq"):
        pp.create_measurement(net, kind, "line", 0.0, 0.005, line, "from")
    pp.create_measurement(net, "v", "bus", 1.0, 0.002, 0)
    real, rows, meters = copy.deepcopy(net), [], net.measurement
    pp.create_load(real, 5, theft_mw, theft_mw / 3)
    columns = meters.measurement_type.map({"p": "p_mw", "q": "q_mvar", "v": "vm_pu"})
    columns = columns.where(meters.element_type != "line", columns.str.replace("_", "_from_"))
    for hour in HOURS.hour:
        real.load.loc[:6, "scaling"] = random.normal(0.35, 0.06, 7)
        real.sgen["scaling"] = max(0, np.sin(np.pi * (hour - 6) / 12))
        grids.flow(real)
        places = zip(meters.element_type, meters.element, columns, strict=True)
        rows.append([real[f"res_{table}"].loc[k, column] for table, k, column in places])
    noise = meters.std_dev.to_numpy() * random.standard_normal((24, len(meters)))
    return net, pd.DataFrame(rows + noise, HOURS)


@pytest.mark.slow
def test_theft_is_one_event_with_its_stretch_and_its_energy_and_no_meter_is_blamed():
    net, values = metered_feeder()
    day = estimate_series(net, values, progress=False, outputs=[("res_sgen_est", "p_mw")])
    (event,) = day.events.itertuples()
    assert (event.kind, event.snapshots, event.applied) == ("unexplained_injection", 24, True)
    assert "stretch of bus 4, 5, 6, 7 " in event.message
    assert float(event.message.split("about ")[2].split(" MWh")[0]) == pytest.approx(3.6, rel=0.03)
    assert day.outputs["res_sgen_est", "p_mw"].min(axis=None) > -0.01
    assert day.bad.to_numpy().sum() <= 1
    assert (calibrate(net, values, progress=False).meters.fault == "").all()


def test_one_snapshot_names_the_theft_once_and_the_bus_table_has_it():
    net, values = metered_feeder()
    net.measurement["value"] = values.iloc[12]
    (finding,) = (each for each in estimate(net).findings if each.probability > 0.15)
    assert (finding.kind, finding.applied, finding.ambiguous) == (
        "unexplained_injection",
        True,
        True,
    )
    beyond = (
        net.res_bus_est.p_mw[1:].sum() - net.res_load_est.p_mw.sum() + net.res_sgen_est.p_mw.sum()
    )
    assert beyond == pytest.approx(0.15, abs=0.02)


def test_without_theft_a_dead_meter_is_still_a_dead_meter():
    net, values = metered_feeder(0.0)
    rows = grids.rows(net, "p q", "load", 4)
    values.iloc[10:, rows] = 0.0
    events = estimate_series(net, values, progress=False).events
    assert events[["kind", "measurements", "snapshots"]].to_numpy().tolist() == [["dead", rows, 14]]


def test_a_silent_station_is_an_event_and_scattered_or_regular_gaps_are_not():
    recorded = recordings.steady().repeated(48)
    values, rows = recorded.noisy(), grids.rows(recorded.net, "v p q", "bus", 9)
    values = values.mask(np.random.default_rng(0).random(values.shape) < 0.01)
    values.iloc[np.arange(48) % 4 > 0, -6:] = np.nan
    values[rows] = recorded.noisy()[rows]
    values.iloc[20:26, rows] = np.nan
    events = estimate_series(recorded.net, values, **OPTIONS).events
    assert events[["kind", "measurements", "snapshots"]].to_numpy().tolist() == [
        ["missing", rows, 6]
    ]


@pytest.mark.parametrize(("step", "said"), [(0, "share an offset of +20"), (18, "drifted")])
def test_a_reference_angle_is_one_event_that_says_whether_it_drifts(step, said):
    net = grids.shipped("case14")
    exact = net.measurement = simulate.readings(net, "pmu")
    is_angle = exact.measurement_type.isin(["va", "ia"])
    rows = [simulate.add_noise(exact, k).value + is_angle * (20 + step * k) for k in range(6)]
    day = estimate_series(net, pd.DataFrame(rows, range(6)), progress=False)
    assert day.events[["kind", "snapshots"]].to_numpy().tolist() == [["angle_reference", 6]]
    assert said in day.events.message[0].replace("+19.9", "+20")


def test_infeeds_that_drift_give_no_switching():
    net = grids.shipped("case14")
    pp.create_ext_grid(net, 12, net.res_bus.vm_pu[12], net.res_bus.va_degree[12])

    def change(real, time):
        real.ext_grid.loc[1, "va_degree"] = net.ext_grid.va_degree[1] + 4 * np.sin(time / 2)

    recorded = recordings.record(grids.flow(net), 14, change)
    day = estimate_series(recorded.net, recorded.noisy(), **OPTIONS)
    assert set(day.events.kind) == {"angle_reference"}
    assert recorded.error(day) < 2e-3


def test_a_meter_that_is_wrong_every_noon_is_named_and_those_values_go():
    recorded = recordings.steady().repeated(48)
    values, (row,) = recorded.noisy(), grids.rows(recorded.net, "p", "line", 2, "from")
    is_noon = np.isin(np.arange(48) % 12, (5, 6))
    values.loc[is_noon, row] = values[row] - 25
    found = calibrate(recorded.net, values, **OPTIONS)
    assert found.meters.fault[found.meters.fault != ""].to_dict() == {row: "intermittent"}
    assert found.apply(recorded.net, values)[1][row].isna().tolist() == is_noon.tolist()


@pytest.mark.slow
def test_a_tolerance_that_the_first_snapshot_has_missed_is_not_put_on_single_lines():
    archive = recordings.archive("case57", seed=1001, snapshots=32, states=8)
    events = estimate_series(archive.recorded.net, archive.values, **OPTIONS).events
    assert events[events.element_type != "measurement"].ambiguous.all()
