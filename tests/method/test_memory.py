"""What one snapshot hands on to the next, and what it may leave to the next."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp

from pp_robust_se.adapter.grid import read_grid
from pp_robust_se.api.estimate import estimate_grid
from pp_robust_se.method.memory import Memory
from pp_robust_se.method.opinions import opinions_of
from pp_robust_se.method.stopping import can_wait
from pp_robust_se.options import Options
from pp_robust_se.search.rivals import Rivals
from pp_robust_se.search.search import Found
from tests import grids

pytestmark = pytest.mark.usefixtures("quiet")


def estimate_of(net):
    options = Options(zero_injection="no_inj_bus")
    return estimate_grid(read_grid(net), options, ("flat", "flat"), logging.getLogger())[1]


def test_a_rival_is_remembered_at_its_own_size():
    rivals = []
    for seed in range(8):
        found = estimate_of(grids.telemetry("case_ieee30", "impedance", seed)[0])
        lost = (each for each in opinions_of(found, Memory()) if not each.is_chosen)
        rivals += [each for each in lost if each.hypothesis.kind == "impedance"]
    assert rivals
    for rival in rivals:
        sizes = [part.parameters[0] for part in rival.hypothesis.parts]
        assert np.isin(sizes, rival.address.values).all()


@pytest.mark.parametrize(("gain", "is_close_call"), [(1.0, True), (50.0, False)])
def test_a_joint_move_waits_for_the_next_snapshot_only_if_it_gains_little(gain, is_close_call):
    """The move was found at a site that it leaves as it is."""
    settled = estimate_of(grids.metered(grids.radial(4), seed=0)).best.settled
    fit, sites = settled.fit, settled.sites
    adopted = fit.modes.copy()
    adopted[[1, 2]] += 1
    modes = sp.csr_array(([1.0, 1.0], ([0, 0], adopted[[1, 2]])), (1, len(sites.cost)))
    rise, shifts = np.array([-gain]), sp.csr_array((1, sites.column[-1]))
    move = Rivals(np.array([0]), rise, rise, modes, shifts)
    assert can_wait(fit, Found(adopted, move, [], settled.challenged)) == is_close_call
