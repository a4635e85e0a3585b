"""Everyday switching that the model has missed, in stations with double busbars."""

import copy

import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import base_case, estimate
from tests import grids, switchyards
from tests.switchyards import breakers_of, double_busbars, has_wrong_flow, read

pytestmark = pytest.mark.usefixtures("quiet")


def estimated(model, real, seed=0, **options):
    """Return the applied findings. No good reading may be flagged, and no flow may be wrong."""
    real = read(model, real, seed)
    result = estimate(model, **options)
    assert result
    assert not result.bad
    assert not has_wrong_flow(model, real)
    case = base_case(model, result)
    assert np.allclose(case.res_line.p_from_mw.fillna(0), real.res_line.p_from_mw.fillna(0), atol=3)
    return [each for each in result.findings if each.applied]


def places(findings):
    return sorted((each.kind, each.element_type, each.element) for each in findings)


@pytest.mark.parametrize("line", range(5))
def test_a_line_that_has_tripped_is_named_with_its_breakers(line):
    model, real = double_busbars(), double_busbars()
    real.switch.loc[breakers_of(real, line), "closed"] = False
    (finding,) = estimated(model, real, line)
    assert places([finding]) == [("really_open", "line", line)]
    assert all(f"switch {each}" in finding.message for each in breakers_of(model, line))


@pytest.mark.parametrize("ends", [slice(1), slice(2)])
@pytest.mark.parametrize("line", [0, 2, 4])
def test_a_live_line_that_is_logged_as_open_gets_its_breakers_closed(line, ends):
    model, real = double_busbars(), double_busbars()
    model.switch.loc[breakers := breakers_of(model, line)[ends], "closed"] = False
    findings = estimated(model, real, line, zero_injection="no_inj_bus")
    assert places(findings) == [("really_closed", "switch", each) for each in breakers]
    assert not model.res_measurement_est.skipped.any()


def test_a_bay_whose_switches_are_all_logged_as_open_lists_those_that_would_do():
    model, real = double_busbars(), double_busbars()
    inner = model.switch.bus[breakers_of(model, 4)]
    selectors = model.switch.index[model.switch.element.isin(inner)]
    model.switch.loc[[*selectors, *breakers_of(model, 4)], "closed"] = False
    said = " ".join(each.message for each in estimated(model, real))
    assert "in the bay of line 4" in said
    assert all(f"switch {each}" in said for each in selectors)


@pytest.mark.parametrize("coupler", [1, 2, 3])
def test_a_coupler_that_is_open_is_named(coupler):
    model, real = double_busbars(), double_busbars()
    real.switch.loc[coupler, "closed"] = False
    findings = estimated(model, real, coupler)
    assert places(findings) == [("really_open", "switch", coupler)] or findings[0].ambiguous
    assert model.res_switch_est.p_from_mw.abs().fillna(0)[coupler] < 1e-9


def test_a_coupler_that_is_closed_is_named_where_the_loads_are_read():
    model, real = double_busbars(), double_busbars()
    model.switch.loc[2, "closed"] = False
    solved = read(model, real)
    model.res_load = solved.res_load
    grids.add(model, "p q", "load", model.load.index, std=0.5)
    result = estimate(model)
    assert (places(result.findings), result.bad) == ([("really_closed", "switch", 2)], [])


def test_a_reading_that_no_switching_explains_is_not_only_skipped():
    model, real = double_busbars(), double_busbars()
    model.line.loc[4, "in_service"] = real.line.loc[4, "in_service"] = False
    model.bus.loc[model.line.from_bus[4], "in_service"] = False
    read(model, real)
    (row,) = grids.rows(model, "p", "line", 4, "from")
    model.measurement.loc[row, "value"] = 40.0
    (finding,) = [each for each in estimate(model).findings if each.kind == "alive_but_dead"]
    assert f"row {row}, p at line 4" in finding.message


@pytest.mark.parametrize("seed", range(4))
def test_an_ammeter_does_not_hold_the_twin_of_a_tripped_circuit_at_zero(seed):
    model = grids.empty()
    pp.create_buses(model, 3, 110.0)
    pp.create_ext_grid(model, 0, 1.03)
    pp.create_lines(model, [0, 0, 1, 1], [1, 1, 2, 2], 20, switchyards.OVERHEAD)
    pp.create_load(model, 2, 150, 30)
    real = copy.deepcopy(model)
    real.line.loc[seed, "in_service"] = False
    assert places(estimated(model, real, seed)) == [("really_open", "line", seed)]
    assert model.res_line_est.loading_percent[seed ^ 1] > 120


@pytest.mark.parametrize("seed", range(3))
def test_infeeds_whose_angles_nobody_knows_are_one_finding(seed):
    model, real = double_busbars(3), double_busbars(3)
    real.ext_grid["va_degree"] = angles = [0, -3 + seed, 1.5]
    (finding,) = estimated(model, real, seed)
    assert (finding.kind, finding.ambiguous) == ("angle_reference", False)
    found, std = (
        model[name].va_degree[model.ext_grid.bus] for name in ("res_bus_est", "res_bus_std_est")
    )
    assert (np.abs(found - angles) <= 4 * std).all()
    assert all(f"{angle:.4g}"[:3] in finding.message for angle in found[1:])


def test_infeeds_at_their_given_angles_get_the_answer_of_least_squares():
    model = double_busbars(3)
    model.ext_grid["va_degree"] = [0, -2, 1.5]
    assert estimated(model, model) == []
    robust = model.res_bus_est.copy()
    assert estimate(model, "wls")
    assert (grids.phasors(robust) - grids.phasors(model.res_bus_est)).abs().max() < 1e-7
