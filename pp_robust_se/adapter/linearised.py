"""An estimated net as a linear system."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints
from ..errors import GridError
from ..model.currents import generic_linearisation
from ..model.start import start_state
from ..options import Options
from ..solver.rank import find_rank
from .grid import SIDES, read_grid
from .internals import Net
from .lookup import require_results
from .origin import build_model
from .table import read_table


def linearised_net(net: Net, **options: Any) -> tuple[sp.csr_array, sp.csr_array, Ints]:
    """H about `res_bus_est` with rows divided by std_dev, the rows of the exact constraints, and
    the position in net.measurement of each row of H (−1 for a pseudo-measurement)."""
    account, voltages = net.get("res_measurement_est"), net.get("res_bus_est", ())
    is_current = account is not None and account.index.equals(net.measurement.index)
    if not is_current or not len(voltages) or not voltages.index.equals(net.bus.index):
        raise GridError(
            "The net has no estimate of its present readings. Call estimate(net) first."
        )
    require_results(net, SIDES, "_est", "estimate(net)")
    readings = read_table(net, net.measurement)
    model = build_model(read_grid(net), readings, Options.from_keywords(**options))
    state = start_state(model, voltages.vm_pu.to_numpy(float), voltages.va_degree.to_numpy(float))
    problem = model.problem(np.where(account.skipped, np.nan, readings.value))

    # A share of a bus's power that nothing measures is no state; an unobservable voltage is.
    free, nodes = ~problem.pinned, model.function.states.nodes
    rank = find_rank(generic_linearisation(model, problem).jacobian, problem.active, problem.pinned)
    free[2 * nodes :] &= ~rank.pinned[2 * nodes :]
    H = problem.linearise(state).jacobian.to_sparse()
    source = np.append(model.source, np.full(H.shape[0] - len(model.source), -1))
    exact = problem.active & problem.exact
    return H[problem.noisy][:, free], H[exact][:, free], source[problem.noisy]
