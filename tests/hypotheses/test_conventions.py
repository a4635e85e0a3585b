import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import Status, estimate, simulate
from tests import grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")


def negate(net, buses):
    net.measurement.loc[grids.rows(net, "p q", "bus", buses), "value"] *= -1


def scale(net, kinds, factor):
    chosen = net.measurement.measurement_type.isin(kinds)
    net.measurement.loc[chosen, "value"] *= factor


def include_shunts(net):
    rows = grids.rows(net, "q", "bus")
    net.measurement.loc[rows, "value"] = net.res_bus.q_mvar.to_numpy()


@pytest.mark.parametrize(
    ("grid", "spoil", "message"),
    [
        ("case118", include_shunts, "bus_power_includes_shunts=True"),
        ("case14", include_shunts, "bus_power_includes_shunts=True"),
        ("case30", lambda net: negate(net, net.bus.index), "every bus P and Q"),
        (
            "case30",
            lambda net: negate(net, np.r_[net.gen.bus, net.ext_grid.bus]),
            "generating buses",
        ),
        ("case30", lambda net: scale(net, ["v"], 135), "in kV"),
        ("case30", lambda net: scale(net, ["p", "q"], 1000), "in kW"),
    ],
)
def test_a_convention_that_is_wrong_throughout_is_named(grid, spoil, message):
    net, _ = grids.snapshot(grid, "full")
    spoil(net)
    (finding,) = [finding for finding in estimate(net).findings if finding.kind == "convention"]
    assert message in finding.message
    assert finding.applied == ("in k" not in message)
    if finding.applied:
        assert estimate(net).bad == []
        assert grids.deviations(net) < 4
        table = net.res_measurement_est
        assert np.allclose(table.value_est + table.residual, net.measurement.value)
        assert (table.residual.abs() < 5 * net.measurement.std_dev).all()


def test_a_refit_that_merely_converges_is_no_evidence():
    """The cable cannot deliver these powers. It could take them in, but nothing says it does."""
    net = grids.flow(grids.radial(12))
    grids.add(net, "v", "bus", 0)
    rows = grids.add(net, "p q", "bus", net.load.bus)
    net.measurement.loc[rows, "value"] *= 14
    result = estimate(net)
    assert result.status is Status.NOT_CONVERGED
    assert "convention" not in grids.kinds_of(result)


@pytest.mark.parametrize("tables", [("gen", "ext_grid"), ("load",)])
def test_element_readings_in_the_other_sign(tables):
    net = grids.metered(grids.shipped("case9"), "flows")
    for table in ("gen", "ext_grid", "load"):
        rows = grids.add(net, "p q", table, net[table].index, std=0.5)
        net.measurement.loc[rows, "value"] *= -1 if table in tables else 1
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == (["convention"], [])
    assert grids.errors(net).max() < 1e-6


@pytest.mark.parametrize("offset", [0.5, 10, -150])
@pytest.mark.parametrize("layout", ["flows", "pmu"])
def test_phasors_that_share_an_offset(layout, offset):
    net = grids.metered(grids.shipped("case14"), layout)
    if layout == "flows":
        grids.add(net, "va", "bus", [1, 3, 5, 8, 12], std=0.02)
    net.measurement = simulate.add_noise(net.measurement, 0)
    net.measurement.loc[net.measurement.measurement_type.isin(["va", "ia"]), "value"] += offset
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == (["angle_reference"], [])
    assert grids.deviations(net) < 4
    assert (net.res_measurement_est.residual.abs() < 5 * net.measurement.std_dev).all()


@pytest.mark.parametrize("angle", [-12.0, -17.0])
def test_a_second_slack_gets_its_angle_from_the_meters(angle):
    net = grids.shipped("case14")
    net.gen = net.gen[net.gen.bus != 5]
    second = pp.create_ext_grid(net, 5, vm_pu=1.07, va_degree=angle)
    grids.metered(net, "scada", seed=0).ext_grid.loc[second, "va_degree"] = 0.0
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == (["angle_reference"], [])
    assert net.res_bus_std_est.va_degree[5] > 0
    assert grids.deviations(net) < 4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sign", [1, -1])
def test_current_angles_against_the_local_voltage(sign, seed):
    net = grids.metered(grids.shipped("create_cigre_network_mv"), "injections", seed=seed)
    lines = net.line.index[:12]
    grids.add(net, "i", "line", lines, "from")
    rows = grids.add(net, "ia", "line", lines, "from")
    own = net.res_line.va_from_degree[lines].to_numpy()
    net.measurement.loc[rows, "value"] = sign * (net.measurement.value[rows] - own)
    result = estimate(net)
    assert (grids.kinds_of(result), result.bad) == (["angle_reference"], [])
    assert grids.deviations(net) < 4


@pytest.mark.parametrize("zeros", ["aux_bus", "no_inj_bus"])
def test_a_failure_on_thin_metering_is_not_mended_by_a_convention(zeros):
    net = grids.shipped("case300")
    options = layouts.apply(layouts.thin_of_every_kind, net, 100, layouts.every_meter(net))
    assert layouts.outcome(net, **options | {"zero_injection": zeros}) != "wrong"
    assert not {"convention", "angle_reference"} & {*grids.kinds_of(estimate(net, **options))}


def test_an_offset_that_only_leads_out_of_a_local_minimum_is_not_applied():
    net = grids.shipped("iceland")
    options = layouts.apply(layouts.thin_of_every_kind, net, 416, layouts.every_meter(net))
    result = estimate(net, **options | {"zero_injection": "aux_bus"})
    assert result
    assert "angle_reference" not in grids.kinds_of(result)
    assert grids.deviations(net) < 4


def test_many_dead_meters_are_no_convention():
    net = grids.snapshot("case118", "full")[0]
    net.measurement = simulate.plant_device_faults(net, "dead", 0.25, 0)[0]
    result = estimate(net)
    assert result
    assert "convention" not in grids.kinds_of(result)


def test_a_convention_and_an_open_line_are_both_found():
    net, real = grids.shipped("case118"), grids.shipped("case118")
    real.line.loc[40, "in_service"] = False
    net.measurement = simulate.add_noise(simulate.readings(grids.flow(real), "full"), 0)
    negate(net, net.bus.index)
    result = estimate(net)
    assert (sorted(grids.kinds_of(result)), result.bad) == (["convention", "really_open"], [])


@pytest.mark.parametrize("grid", ["case30", "case118"])
def test_currents_in_amperes_are_named_and_left_out(grid):
    net, _ = grids.snapshot(grid)
    currents = grids.add(net, "i", "line", net.line.index, "from")
    net.measurement.loc[currents, "value"] *= 1000
    result = estimate(net)
    (finding,) = [finding for finding in result.findings if finding.kind == "convention"]
    assert "they are in A" in finding.message
    assert set(result.bad) <= set(currents)
    assert grids.deviations(net) < 4.5


@pytest.mark.parametrize("offset", [60, 120])
def test_an_offset_in_two_areas_is_not_taken_for_angles_against_the_local_voltage(offset):
    net, _ = grids.snapshot("mv_oberrhein", "pmu", 0.02)
    scatter = grids.rmse(net) if estimate(net) else np.nan
    net.measurement.loc[net.measurement.measurement_type.isin(["va", "ia"]), "value"] += offset
    assert not any("local voltage" in each.message for each in estimate(net).findings)
    assert grids.rmse(net) < 3 * scatter


def test_voltages_in_per_cent_are_not_said_to_be_in_kv():
    net, _ = grids.snapshot("mv_oberrhein")
    scale(net, ["v"], 100)
    result = estimate(net)
    assert "convention" not in grids.kinds_of(result)
    assert set(grids.rows(net, "v", "bus")) <= set(result.bad)


def test_a_convention_that_only_helps_the_programme_to_converge_is_not_applied():
    net = grids.flow(grids.shipped("case57"), 1e-8)
    options = layouts.apply(layouts.some_phasor_units, net, 101, layouts.every_meter(net))
    result = estimate(net, **options | {"zero_injection": "no_inj_bus"})
    assert "angle_reference" not in grids.kinds_of(result)
    assert not result.bad


def test_an_offset_of_nothing_is_not_named_where_it_gives_thin_readings_a_better_start():
    net = grids.shipped("case57")
    result = estimate(net, **layouts.apply(layouts.thin_of_every_kind, net, 1041))
    assert not {"convention", "angle_reference"} & set(grids.kinds_of(result))
