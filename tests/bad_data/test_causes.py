import pytest

from pp_robust_se import estimate
from tests import grids


@pytest.mark.parametrize(
    ("site", "spoil", "reason"),
    [
        (("p", "line", 3, "from"), lambda y: -y, "reversed sign"),
        (("q", "line", 0, "to"), lambda y: 1000 * y, "factor 1000 too large"),
        (("i", "line", 2, "from"), lambda y: 1000 * y, "factor 1000 too large"),
        (("p", "line", 3, "from"), lambda y: y / 1000, "factor 1000 too small"),
        (("v", "bus", 4), lambda y: 138 * y, "kV given for pu"),
        (("v", "bus", 4), lambda y: 0.0, "dead meter"),
        (("p", "bus", 14), lambda y: 0.0, "dead meter"),
        (("q", "bus", 4), lambda y: y + 40, "includes the shunt"),
        (("p", "bus", 14), lambda y: y + 55, "gross error"),
    ],
)
def test_the_reason_names_the_fault(site, spoil, reason):
    net, _ = grids.snapshot("case118", "full")
    grids.add(net, "i", "line", 2, "from", 0.005)
    (row,) = grids.rows(net, *site)
    net.measurement.loc[row, "value"] = spoil(net.measurement.value[row])
    assert estimate(net).bad == [row]
    reasons = net.res_measurement_est.reason
    assert reason in reasons[row]
    assert (reasons.drop(row) == "").all()
