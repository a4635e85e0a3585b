import numpy as np
import pytest

from pp_robust_se import GridError, OptionError, estimate, simulate
from tests import grids


@pytest.mark.parametrize(
    ("layout", "count"),
    [("injections", 15), ("flows", 13), ("scada", 23), ("full", 31), ("pmu", 18)],
)
def test_readings_are_those_of_the_power_flow(layout, count):
    net = grids.flow(grids.radial())
    table = simulate.readings(net, layout)
    sites = table[["measurement_type", "element_type", "element", "side"]].itertuples(index=False)
    assert np.allclose(table.value, [grids.true_value(net, *site) for site in sites])
    assert len(table) == count
    assert (table.std_dev > 0).all()


def test_noise_is_seeded_and_as_large_as_declared():
    exact = simulate.readings(grids.shipped("case300"))
    noisy = simulate.add_noise(exact, 1, scale=2)
    assert noisy.equals(simulate.add_noise(exact, 1, scale=2))
    assert ((noisy.value - exact.value) / exact.std_dev).std() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("kind", ["gross", "flip", "zero", "unit"])
def test_errors_hit_just_the_rows_named(kind):
    exact = simulate.readings(grids.shipped("case30"))
    spoilt, rows = simulate.plant_errors(exact, 0.1, kind, seed=0)
    sigmas = (spoilt.value - exact.value).abs() / exact.std_dev
    assert len(rows) == 17
    assert rows.equals(exact.index[sigmas > 0])
    assert sigmas[rows].min() >= 20


def test_refusals():
    with pytest.raises(GridError, match="runpp"):
        simulate.readings(grids.radial())
    with pytest.raises(OptionError, match="share"):
        simulate.plant_errors(grids.metered(grids.radial()).measurement, 1.0, "flip")


@pytest.mark.parametrize("grid", ["case118", "create_cigre_network_mv", "example_multivoltage"])
def test_partial_readings_are_exact_and_observable(grid):
    net = grids.shipped(grid)
    full = len(simulate.readings(net, "full"))
    net.measurement = simulate.partial_readings(net, 0.3, seed=1)
    assert 0.2 * full < len(net.measurement) < 0.6 * full
    assert estimate(net, zero_injection="no_inj_bus").bad == []
    assert grids.errors(net).max() < 1e-6
    powers = net.measurement.query("measurement_type != 'v'")
    assert powers.std_dev.nunique() <= net.bus.vn_kv.nunique()


@pytest.mark.parametrize("kind", ["polarity", "dead", "ratio", "swapped", "stale"])
def test_a_device_fails_with_its_p_and_q(kind):
    net = grids.metered(grids.shipped("case118"))
    spoilt, rows = simulate.plant_device_faults(net, kind, 0.05, seed=0)
    before, after = net.measurement.value[rows], spoilt.value[rows]
    assert rows.equals(spoilt.index[spoilt.value != net.measurement.value])
    assert len(rows) > 20
    if kind == "swapped":
        assert sorted(before) == sorted(after)
    else:
        device = [
            spoilt[column][rows].astype(str) for column in ("element_type", "element", "side")
        ]
        factors = (after / before).groupby(device).agg(["min", "max"])
        assert np.allclose(factors["min"], factors["max"])


@pytest.mark.parametrize("kind", ["tap", "open", "impedance", "tolerance"])
def test_a_planted_model_fault_changes_the_flows_and_not_the_tables(kind):
    net = grids.shipped("case_ieee30")
    real, element = simulate.plant_model_fault(net, kind, seed=0)
    assert real.line.equals(net.line)
    assert real.trafo.equals(net.trafo)
    assert (grids.phasors(real.res_bus) - grids.phasors(net.res_bus)).abs().max() > 1e-4
    assert (element is None) == (kind == "tolerance")
    if kind == "open":
        assert real.res_line.p_from_mw[element] == 0


def test_a_fault_that_the_grid_has_no_room_for_is_refused():
    net = grids.metered(grids.radial())
    for kind in ("tap", "open"):
        with pytest.raises(GridError, match="another kind"):
            simulate.plant_model_fault(net, kind)
    with pytest.raises(OptionError, match="room"):
        simulate.plant_device_faults(net, "dead", share=2.0)
