import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import OptionError, UnobservableError, estimate
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize(
    ("choice", "zero"),
    [
        (None, []),
        ("aux_bus", []),
        ("no_inj_bus", [2]),
        ("zero_pwr_bus", [2, 3]),
        ("auto", [2, 3]),
        (np.array([3]), [3]),
    ],
    ids=str,
)
def test_zero_injections_are_exact_where_asked_for(choice, zero):
    net = grids.radial(unloaded=(2,))
    net.load.loc[net.load.bus == 3, "scaling"] = 0.0
    assert estimate(grids.metered(net, "flows", seed=0), zero_injection=choice)
    assert net.bus.index[net.res_bus_est.p_mw.abs() < 1e-8].tolist() == zero


def test_a_meter_at_an_empty_bus_outranks_the_zero_until_it_fails():
    net = grids.metered(grids.radial(unloaded=(2,)), seed=0)
    estimate(net, zero_injection="no_inj_bus")
    assert abs(net.res_bus_est.p_mw[2]) > 1e-5
    net.measurement.loc[grids.rows(net, "p q", "bus", 2), "value"] = np.nan
    estimate(net, zero_injection="no_inj_bus")
    assert abs(net.res_bus_est.p_mw[2]) < 1e-8


def test_the_constrained_algorithm_needs_a_zero():
    net = grids.metered(grids.radial(unloaded=(2,)), seed=0)
    with pytest.raises(OptionError, match="needs a zero-injection bus"):
        estimate(net, "wls_with_zero_constraint")
    assert estimate(net, "wls_with_zero_constraint", zero_injection=[2])


def head_metered(factor):
    """The real loads are `factor` times those in the table."""
    net = grids.radial(12, unloaded=(5,))
    pp.create_sgen(net, 7, 0.1, 0.0)
    net.load["scaling"] = factor
    grids.add(grids.flow(net), "v", "bus", 0)
    grids.add(net, "p q", "line", 0, "from")
    net.load["scaling"] = 1.0
    return net


def test_a_feeder_metered_at_its_head_is_estimated_from_the_tables():
    net = head_metered(1.0)
    with pytest.raises(UnobservableError, match="pseudo_measurements"):
        estimate(net)
    result = estimate(net, pseudo_measurements=0.3)
    assert grids.errors(net).max() < 1e-8
    assert len(net.measurement) == len(net.res_measurement_est) == 3
    guesses = result.pseudo_measurements
    assert guesses.element_type.value_counts().to_dict() == {"load": 20, "sgen": 2}
    assert np.allclose(guesses.value, guesses.value_est, atol=1e-6)


@pytest.mark.parametrize("factor", [0.2, 2.5])
def test_a_meter_is_not_flagged_for_disagreeing_with_guesses(factor):
    net = head_metered(factor)
    result = estimate(net, pseudo_measurements=0.3)
    assert result.bad == []
    assert "pseudo_measurements" in grids.kinds_of(result)
    assert net.res_line_est.p_from_mw[0] == pytest.approx(net.res_line.p_from_mw[0], rel=0.02)


def test_meters_still_convict_each_other():
    net = head_metered(1.3)
    rows = grids.add(net, "p", "line", 0, "to") + grids.add(net, "p", "bus", 0)
    net.measurement.loc[rows[0], "value"] += 1
    assert estimate(net, pseudo_measurements=0.3).bad == rows[:1]


def test_setpoints_stand_in_for_voltages():
    net = grids.shipped("case14")
    grids.add(net, "p q", "line", 0, "from")
    assert estimate(net, pseudo_measurements=0.3)
    assert grids.errors(net).max() < 1e-7


@pytest.mark.parametrize("algorithm", ["wls", "robust"])
@pytest.mark.parametrize("sn_mva", [0.01, 1.0, 1000.0])
@pytest.mark.parametrize("std", [1e-2, 1e-5])
def test_zeros_between_short_lines_are_met_at_any_stiffness(algorithm, sn_mva, std):
    net = grids.radial(70, unloaded=range(2, 68))
    net.sn_mva = sn_mva
    net.line["length_km"] = 10.0 ** np.random.default_rng(0).uniform(-4, 0, len(net.line))
    grids.add(grids.flow(net, 1e-6 / sn_mva), "v va", "bus", net.bus.index, std=std)
    assert estimate(net, algorithm, zero_injection="no_inj_bus")
    assert grids.errors(net).max() < 1e-7
    assert (net.res_bus_std_est.vm_pu > 0.01 * std).all()


FURTHER_ELEMENTS = {
    "dcline": lambda net: pp.create_dcline(net, 1, 4, 1.0, 1.0, 0.01, 1.025, 1.02),
    "reversed dcline": lambda net: pp.create_dcline(net, 1, 4, -0.5, 1.0, 0.01, 1.025, 1.02),
    "stiff xward": lambda net: pp.create_xward(net, 4, 0.3, 0.1, 0.1, 0.05, 0.1, 1.0, 1.0),
    "weak xward": lambda net: pp.create_xward(net, 4, 0.3, 0.1, 0.1, 0.05, 1.0, 30.0, 1.06),
    "svc": lambda net: pp.create_svc(net, 4, 10.0, -100.0, 1.025, 145),
    "fixed svc": lambda net: pp.create_svc(net, 4, 10.0, -100.0, 1.0, 140, controllable=False),
    "ssc": lambda net: pp.create_ssc(net, 4, 0.0, 5.0, 1.025),
    "second ext_grid": lambda net: pp.create_ext_grid(net, 4, 1.025),
    "gen at the voltmeter": lambda net: pp.create_gen(net, 2, 0.5, 1.025),
}


@pytest.mark.parametrize("element", FURTHER_ELEMENTS)
def test_guesses_cover_whatever_has_a_value_in_the_power_flow(element):
    net = grids.radial()
    FURTHER_ELEMENTS[element](net)
    pp.runpp(net, numba=False)
    grids.add(net, "v", "bus", 2)
    guesses = estimate(net, pseudo_measurements=0.1).pseudo_measurements
    assert grids.errors(net).max() < 2e-4
    if "xward" in element:
        guess = guesses.query("element_type == 'xward' and measurement_type == 'q'")
        assert guess.value_est.item() == pytest.approx(net.res_xward.q_mvar[0], rel=0.05)


def test_a_bus_reading_beside_an_xward_leaves_the_guesses_in_place():
    net = grids.radial()
    FURTHER_ELEMENTS["weak xward"](net)
    assert estimate(grids.metered(net, "injections"), pseudo_measurements=0.1)
    assert grids.errors(net).max() < 2e-4
