import numpy as np
import pytest

from pp_robust_se import StateEstimation, simulate
from pp_robust_se.hypotheses.branches import LARGEST_FACTOR, WrongImpedance
from pp_robust_se.hypotheses.hypothesis import under
from pp_robust_se.method.sizes import fit_sizes
from tests import grids


@pytest.mark.parametrize("factor", [0.01, 0.4, 3.0])
def test_an_impedance_is_fitted_up_to_its_limit(factor, quiet):
    net, line = grids.shipped("case30"), 2
    net.line.loc[line, "length_km"] *= factor
    net.measurement = simulate.readings(grids.flow(net), "full")
    net.line.loc[line, "length_km"] /= factor
    estimation = StateEstimation(net, algorithm="wls")
    estimation.estimate()
    best, start = (
        estimation._last.best,
        (WrongImpedance(table="line", element=line, parameters=(0.0,)),),
    )
    none = np.zeros(len(best.snapshot.readings), bool)
    (fitted,), *_ = fit_sizes(under(best.snapshot, start), start, 0, best.x, none, None)
    assert fitted.sizes["factor"] == pytest.approx(max(factor, 1 / LARGEST_FACTOR), rel=0.02)
