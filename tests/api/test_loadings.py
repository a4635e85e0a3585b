"""A branch has one loading: in its table, its std, the violations and the suggested meters."""

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import estimate, estimate_3ph, estimate_series, simulate, suggest_meters
from tests import feeders, grids

pytestmark = pytest.mark.usefixtures("quiet")


def station(vm_pu, p_mw, **options):
    """One transformer of 25 MVA, whose voltage is known far less well than its power."""
    net = grids.empty()
    pp.create_buses(net, 2, [110.0, 20.0])
    pp.create_ext_grid(net, 0, vm_pu)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_load(net, 1, p_mw, 6.0)
    pp.set_user_pf_options(net, **options)
    grids.add(grids.flow(net), "v", "bus", 0, std=0.01)
    grids.add(net, "p q", "trafo", 0, "hv", std=0.05)
    return net


@pytest.mark.parametrize(
    ("vm_pu", "p_mw", "overloaded_by"), [(1.08, 24.0, "power"), (0.93, 22.0, "current")]
)
@pytest.mark.parametrize("options", [{}, {"trafo_loading": "current"}], ids=str)
def test_a_transformer_is_listed_if_its_table_has_it_overloaded(
    vm_pu, p_mw, overloaded_by, options
):
    net, by = station(vm_pu, p_mw, **options), options.get("trafo_loading", "power")
    pp.runpp(net, numba=False, trafo_loading=by)
    true = net.res_trafo.loading_percent.tolist()
    day = estimate_series(net, net.measurement.value.to_frame().T, progress=False)
    for result in (estimate(net), day):
        assert result.violations.value.tolist() == pytest.approx(true * (by == overloaded_by))
    assert net.res_trafo_est.loading_percent.tolist() == pytest.approx(true)


def test_a_loading_by_power_is_as_sure_as_the_power_meters():
    assert estimate(net := station(1.0, 20.0))
    assert net.res_trafo_std_est.loading_percent[0] == pytest.approx(100 * 0.05 / 25, rel=1e-3)


def test_a_loading_by_power_gains_from_a_power_meter_and_not_from_a_voltmeter():
    net = station(1.0, 20.0)
    offered = net.measurement.assign(std_dev=[1e-4, 0.05, 0.05])
    found = suggest_meters(net, 1, candidates=offered, target="loading_percent")
    assert found.measurement_type.tolist() == ["p", "q"]
    assert found.std_left.iloc[0] == pytest.approx(100 * 0.05 / 25 / np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"trafo_loading": "current"}], ids=str)
def test_three_phases_have_the_same_definition(options):
    net = feeders.feeder(buses=2)
    pp.runpp_3ph(net, numba=False, trafo_loading=options.get("trafo_loading", "power"))
    pp.set_user_pf_options(net, **options)
    net.measurement, net.trafo["max_loading_percent"] = simulate.readings(net, "full"), 0.0
    listed = estimate_3ph(net).violations.query("element_type == 'trafo'").set_index("quantity")
    true = net.res_trafo_3ph.filter(like="loading").loc[0]
    assert np.allclose(net.res_trafo_3ph_est.loc[0, true.index], true, rtol=1e-4)
    assert len(listed) == 3
    assert np.allclose(listed.value, true[listed.index], rtol=1e-4)
    assert np.allclose(listed["std"], net.res_trafo_3ph_std_est.loc[0, listed.index])
