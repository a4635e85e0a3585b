"""From the end of a search to the fit that the tables show.

The search only makes a doubtful reading less precise. In the tables, a reading is either rejected
or counts in full, so that a snapshot without flags or findings gets the estimate of weighted least
squares. The named errors keep the sizes that the search has found.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..bad_data.snapshot import Change, Snapshot
from ..hypotheses.hypothesis import Hypothesis
from ..model.metered_network import Role
from ..model.quantities import Kind
from ..options import Options
from ..solver import least_squares
from ..solver.problem import Problem
from ..solver.rank import find_rank
from .explanation import Explanation
from .fitting import ModeFit
from .loop import Settled
from .stopping import WELL_CHECKED

# The factor on the spread of an unknown injection, so that its prior pulls on no reading. A pull
# that is slight in one snapshot would add up in a calibration, and pass for a wrong gain.
_UNBIASED = 30.0


def corrected(
    settled: Settled, remodelling: tuple[Hypothesis, ...], options: Options
) -> Explanation:
    """Return the end of a search as a plain fit on the corrected model."""
    found, threshold = settled.fit, settled.fit.catalogue.context.threshold
    snapshot, rejected, error_at = found.snapshot, _rejected(found), _named_errors(found)

    # The rest of a stale station, an unknown injection and a far forecast stay as loose as found.
    stays_loose = (found.loosening > 1) & ~rejected & ~(found.doubted & snapshot.readings)
    for site, error in list(error_at.items()):
        change = error.on(snapshot)
        if error.is_of_meters and change.only_excuses and not rejected[change.rows].any():
            stays_loose[change.rows] = False  # such an error explains no flag, and is dropped
            del error_at[site]
    errors = tuple(dict.fromkeys(error_at.values()))
    changes = [each.on(snapshot) for each in errors]
    if len(rows := np.flatnonzero(stays_loose)):
        std = snapshot.as_read.problem.std * found.loosening
        std[snapshot.model.meters.role == Role.ZERO] *= _UNBIASED
        changes += [Change(rows, std=std[rows], frees=True)]
    snapshot = snapshot.changed(changes) if changes else snapshot

    problem = _determined(snapshot, found.x)
    fit = least_squares.fit(problem, found.x, rejected, *options.limits)
    # The search's own fit is rough, so a close call may come out the other way in the end.
    is_acquitted = rejected & found.doubted & snapshot.readings & ~snapshot.prior.impossible
    is_acquitted &= (fit.normalised > 0) & (fit.normalised < threshold)
    if is_acquitted.sum() == 1 and fit.iterate.converged:
        fit = least_squares.fit(problem, fit.iterate.x, rejected & ~is_acquitted, *options.limits)

    iterations = min(max(fit.iterate.iterations, settled.iterations), options.limits[1])
    fit = replace(fit, iterate=replace(fit.iterate, iterations=iterations))
    hypotheses = *(each.as_fitted(snapshot, fit) for each in remodelling), *errors
    return Explanation(
        options, hypotheses, snapshot, fit, threshold, search=settled, error_at=error_at
    )


def _named_errors(found: ModeFit) -> dict[int, Hypothesis]:
    """Return the hypothesis of each site that has one."""
    catalogue = found.catalogue
    sites = np.flatnonzero(catalogue.has_name[found.modes]).tolist()
    errors = {site: catalogue.hypothesis(found.modes[site], found.values) for site in sites}
    return {site: error for site, error in errors.items() if error}


def _rejected(found: ModeFit) -> Mask:
    """Return the rows that the search has made less precise, and that are off beyond the threshold.

    Readings that share an error, as those of a stale station do, hide each other's normalised
    residual. Their plain residual decides. A value that seems impossible is rejected too, unless
    other readings bear it out.
    """
    snapshot, threshold = found.snapshot, found.catalogue.context.threshold
    is_loose, is_tested = found.doubted | (found.loosening > 1), snapshot.readings | snapshot.pseudo
    rejected = is_loose & is_tested & (found.normalised > threshold)
    is_shared = (found.loosening > 1) & ~found.doubted & snapshot.readings
    rejected |= is_shared & (np.abs(found.residual[: len(is_shared)]) * found.loosening > threshold)
    is_impossible = snapshot.readings & snapshot.prior.impossible & found.doubted
    is_negative = snapshot.model.function.reads[Kind.I] & (snapshot.prior.value < 0)
    return rejected | (is_impossible & (is_negative | (found.redundancy < WELL_CHECKED)))


def _determined(snapshot: Snapshot, x: Floats) -> Problem:
    """Return a snapshot's problem, with any state held that an open branch leaves undetermined.

    The search has put such a state where the branch would have it, with a very wide variance.
    """
    problem = snapshot.problem
    if snapshot.model is snapshot.as_read.model or snapshot.model.function.network.strength.all():
        return problem
    rank = find_rank(problem.linearise(x).jacobian, problem.active, problem.pinned)
    return replace(problem, pinned=rank.pinned)
