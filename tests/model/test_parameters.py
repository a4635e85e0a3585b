import numpy as np
import pytest
import scipy.sparse as sp

from pp_robust_se import simulate
from pp_robust_se.adapter.grid import read_grid
from pp_robust_se.adapter.origin import build_model
from pp_robust_se.adapter.table import read_table
from pp_robust_se.model.parameters import Parameters
from pp_robust_se.options import Options
from tests import grids


@pytest.mark.parametrize("layout", ["full", "pmu"])
def test_the_effects_of_the_parameters_match_finite_differences(layout):
    net, random = grids.shipped("case14"), np.random.default_rng(0)
    readings = read_table(net, simulate.readings(net, layout))
    model = build_model(read_grid(net), readings, Options(bus_power_includes_shunts=True))
    x = model.state_at(np.radians(net.res_bus.va_degree.to_numpy()), net.res_bus.vm_pu.to_numpy())
    parameters = Parameters(model)
    values = 0.02 * random.standard_normal(parameters.count)
    each = sp.eye_array(parameters.count, format="csr")

    case, row, effect = parameters.effects(parameters.applied(values), values, x, each).on_rows
    found = sp.coo_array((effect.real, (case, row)), (parameters.count, len(model.std))).toarray()
    for k, step in enumerate(1e-6 * np.eye(parameters.count)):
        above, below = (parameters.applied(values + s).function.evaluate(x) for s in (step, -step))
        expected = model.function.difference(above, below) / 2e-6
        assert found[k] == pytest.approx(expected, rel=1e-4, abs=1e-4)
