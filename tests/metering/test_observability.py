import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import assume, example, given
from hypothesis import strategies as st

from pp_robust_se import StateEstimation, UnobservableError, estimate, observability
from tests import grids, layouts

pytestmark = pytest.mark.usefixtures("quiet")


def thinned(seed, grid="case14"):
    net = grids.shipped(grid)
    share = np.random.default_rng(seed).uniform(0.15, 0.5)
    net.measurement = grids.simulate.readings(net).sample(frac=share, random_state=seed)
    return net


@given(st.integers(0, 10**6))
def test_it_equals_a_dense_svd_and_its_suggestions_are_minimal(seed):
    net = thinned(seed)
    model, seen = StateEstimation(net).model, observability(net)
    H = model.jacobian().toarray()
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    singular = scipy.linalg.svdvals(H)
    assume(not np.any((singular > 1e-12) & (singular < 1e-5)))  # else the rank is a matter of taste
    null_space = scipy.linalg.null_space(H, rcond=1e-9)
    unseen = np.linalg.norm(null_space, axis=1) > 1e-8
    assert seen.unobservable_buses == sorted(set(model.columns.bus[unseen]))
    left = np.linalg.norm(scipy.linalg.null_space(H.T, rcond=1e-9), axis=1)
    assert seen.critical == model.rows.measurement[left < 1e-8].tolist()
    assert sorted(bus for island in seen.islands for bus in island) == net.bus.index.tolist()

    assert len(seen.suggested_measurements) == null_space.shape[1]
    if not seen:
        net.measurement = pd.concat(
            [net.measurement, seen.suggested_measurements.assign(value=0.0)]
        )
        assert observability(net).observable


@pytest.mark.slow
@given(st.integers(0, 10**6))
@example(842)
@example(843)
def test_a_partial_estimate_is_right_or_its_uncertainty_covers_the_truth(seed):
    net = thinned(seed, "create_cigre_network_mv")
    unobservable = observability(net).unobservable_buses
    outcome = layouts.outcome(net, allow_partial=True)
    assert outcome in (("exact", "covered", "refused") if unobservable else ("exact", "covered"))
    assert outcome == "refused" or np.isinf(grids.errors(net)[unobservable]).all()


@pytest.mark.parametrize("side", ["from", "to"])
def test_an_ammeter_on_a_charged_line_does_not_show_the_angle_of_its_island(side):
    net = grids.flow(grids.radial(3))
    grids.add(net, "v", "bus", net.bus.index)
    grids.add(net, "p q i", "line", 1, side)
    assert observability(net).unobservable_buses == [1, 2]
    with pytest.raises(UnobservableError, match="bus 1, 2"):
        estimate(net)


def cut_feeder():
    """Nothing sees line 2, and many more readings than states see the rest."""
    net = grids.metered(grids.radial())
    blind = grids.rows(net, "p q", "line", 2) + grids.rows(net, "p q", "bus", [2, 3])
    return grids.without(net, blind)


def test_an_unobservable_grid_is_an_error_that_names_its_buses():
    net = cut_feeder()
    with pytest.raises(UnobservableError, match="bus 3, 4") as error:
        estimate(net)
    assert error.value.buses == [3, 4]
    assert "res_measurement_est" not in net
    assert observability(net).islands == [[0, 1, 2], [3, 4]]


def test_the_observable_part_is_estimated_and_every_reading_accounted_for():
    net = cut_feeder()
    assert "unobservable" in grids.kinds_of(estimate(net, allow_partial=True))
    assert grids.errors(net)[:3].max() < 1e-9
    assert net.res_bus_est.loc[3:].isna().all(axis=None)
    assert net.res_bus_std_est.loc[3:].isna().all(axis=None)
    assert net.res_line_est.p_from_mw.isna().tolist() == [False, False, True, True]
    assert net.res_measurement_est.skipped[grids.rows(net, "p q", "line", 3)].all()


def test_a_net_without_meters_gets_a_whole_plan():
    net = grids.shipped("example_multivoltage")
    net.measurement = observability(net).suggested_measurements.assign(value=1.0)
    seen = observability(net)
    assert seen
    assert seen.critical == net.measurement.index.tolist()
