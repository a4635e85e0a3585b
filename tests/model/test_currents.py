import numpy as np
import pandapower as pp
import pytest

from pp_robust_se import UnobservableError, estimate
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def uncharged(unloaded=()):
    net = grids.radial(unloaded=unloaded)
    net.line["c_nf_per_km"] = 0.0
    grids.add(grids.flow(net), "v", "bus", 0)
    return net


@pytest.mark.parametrize("algorithm", ["robust", "wls"])
@pytest.mark.parametrize("unloaded", [(), (4,)])
def test_magnitudes_work_from_a_flat_start_and_at_zero_current(algorithm, unloaded):
    net = uncharged(unloaded)
    grids.add(net, "p q", "bus", [1, 2, 3, 4], std=0.1)
    grids.add(net, "i", "line", net.line.index, "from", std=1e-4)
    assert estimate(net, algorithm).bad == []
    assert grids.errors(net).max() < 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_a_noisy_zero_current_converges(seed):
    net = uncharged((4,))
    grids.add(net, "p q", "bus", [1, 2, 3, 4], std=0.1)
    grids.add(net, "i", "line", net.line.index, "from", std=2e-4)
    net.measurement = grids.simulate.add_noise(net.measurement, seed)
    assert estimate(net)
    assert net.res_line_est.i_from_ka[3] < 1e-3


def with_idle_line(seed):
    """Phasor units, and a line without a load from bus 3 to bus 14."""
    net = grids.shipped("case14")
    pp.create_bus(net, net.bus.vn_kv[3])
    pp.create_line_from_parameters(net, 3, 14, 5.0, 0.1, 0.4, 0.0, 1.0)
    return grids.metered(net, "pmu", seed)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("kind", "error"), [("v", -0.35), ("v", 0.1), ("va", 9.0)])
def test_a_wrong_meter_beyond_an_idle_ammeter_is_named(kind, error, seed):
    net = with_idle_line(seed)
    (row,) = grids.rows(net, kind, "bus", 14)
    net.measurement.loc[row, "value"] += error
    result = estimate(net)
    assert result.bad == [row] or net.res_measurement_est.ambiguity_group[row] >= 0
    assert grids.deviations(net) < 6


def test_an_ammeter_at_zero_fixes_both_the_magnitude_and_the_angle_beyond_it():
    net = grids.empty()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.3, 0.4, 0.0, 1.0)
    grids.add(grids.flow(net), "v", "bus", 0, std=1e-6)
    grids.add(net, "v va", "bus", 1)
    grids.add(net, "i", "line", 0, "from", std=0.002)
    assert estimate(net)
    drop = np.sqrt(3) * 0.002 * 0.5 / 20
    std = net.res_bus_std_est.loc[1]
    assert [std.vm_pu, np.radians(std.va_degree)] == pytest.approx([drop, drop], rel=0.05)


@pytest.mark.parametrize("grid", ["case30", "create_cigre_network_mv"])
def test_phasor_meters_alone_give_the_state(grid):
    net = grids.metered(grids.shipped(grid), "pmu")
    assert estimate(net).bad == []
    assert grids.errors(net).max() < 1e-8


def test_angles_wrap_and_a_wrong_one_is_named():
    net = grids.metered(grids.radial())
    turned = grids.add(net, "va", "bus", [2, 3]) + grids.add(
        net, "ia", "line", [0, 1, 2], "to", 0.01
    )
    net.measurement.loc[turned, "value"] += [360, -720, 360, -360, 90]
    assert estimate(net).bad == turned[-1:]
    assert net.res_measurement_est.residual[turned].tolist() == pytest.approx(
        [0, 0, 0, 0, 90], abs=1e-5
    )


def test_the_angle_of_no_current_is_skipped():
    net = grids.metered(uncharged((4,)))
    (row,) = grids.add(net, "ia", "line", 3, "from")
    assert estimate(net).bad == []
    assert "too small" in net.res_measurement_est.reason[row]


def test_a_negative_magnitude_is_bad():
    net, _ = grids.snapshot("create_cigre_network_mv", "pmu")
    (row,) = grids.rows(net, "i", "line", 4)
    net.measurement.loc[row, "value"] *= -1
    assert estimate(net).bad == [row]


def test_a_state_that_rests_on_magnitudes_is_reported():
    net = uncharged()
    grids.add(net, "p i", "line", net.line.index, "from", std=1e-3)
    assert grids.kinds_of(estimate(net)) == ["barely_observable"]
    assert grids.errors(net).max() < 1e-7


def test_a_skipped_angle_is_named_in_the_error_that_follows():
    net = uncharged((4,))
    for line in net.line.index:
        last = grids.add(net, "i ia", "line", line, "from")
    net.measurement.loc[last[0], "value"] = -0.1
    with pytest.raises(UnobservableError, match="1 ia readings were skipped: current is too small"):
        estimate(net)
