import numpy as np
import pytest

from pp_robust_se import GridError, OptionError, simulate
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
