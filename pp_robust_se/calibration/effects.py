"""One snapshot's part in the normal equations of a calibration: b = AᵀPr and N = AᵀPA."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..adapter.table import Readings
from ..arrays import Floats, Ints
from ..errors import WARNING_FILTERS, UnobservableError
from ..findings import Status
from ..hypotheses import families, splits
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.screen import Screen
from ..method.estimate import Estimate
from ..method.estimator import Estimator
from ..method.memory import Memory
from ..method.other_models import screen_of
from ..model.parameters import OfBranch, Parameters
from ..priors import PRIORS
from ..series.corrections import corrected
from ..solver.gain import Gain
from ..solver.normal_equations import normal_equations
from ..solver.projection import half_solves
from ..solver.sparse import selection, with_entries

_DENSE_SHARE = 0.12  # of a column's entries, from which dense products are quicker
_UNSEEN_SHARE = 1e-11  # of AᵀA; an AᵀPA this small keeps too few digits to be inverted


class SoFar(NamedTuple):
    """The calibration about which a snapshot is linearised. Its impedances are in the grid."""

    offset: Floats
    gain: Floats
    elements: pd.MultiIndex
    known: Sequence[Hypothesis]


class Sums(NamedTuple):
    """What adds up over the snapshots. All but the first two are by reading."""

    b: Floats  # by quantity
    b_squared: Floats
    squares: Floats  # of the kept residuals, in working standard deviations
    variances: Floats  # that those residuals should have
    kept: Floats
    flagged: Floats

    def __add__(self, other: "Sums") -> "Sums":  # type: ignore[override]
        return Sums(*map(np.add, self, other))


@dataclass(frozen=True)
class Effects:
    """The columns A. A gain's column is that of the offset, times the *estimated* value: the
    reading itself would share its noise with the residual."""

    gain: Gain
    of_subjects: sp.csr_array  # each reading's offset, then each element's impedance, × rows
    estimated: Floats  # by reading
    sums: Sums

    @property
    def sizes(self) -> Floats:
        """What each gain, and then each factor on an impedance, acts on."""
        of_elements = self.of_subjects[len(self.estimated) :]
        return np.append(self.estimated, np.sqrt(of_elements.power(2).sum(axis=1)))

    def times(self, quantities: Floats) -> Floats:
        """N·quantities."""
        count = len(self.estimated)
        moved = quantities[count:].copy()
        moved[:count] = quantities[:count] + self.estimated * moved[:count]
        left = self.gain.weights * self.gain.unexplained(moved @ self.of_subjects)
        return _by_quantity(self.of_subjects @ left, self.estimated)

    def diagonal(self, moves: sp.csr_array) -> Floats:
        """Return N of each of these combinations of the quantities."""
        if not moves.shape[0]:
            return np.zeros(0)
        offsets = self.of_subjects[: len(self.estimated)]
        gains = sp.diags_array(self.estimated) @ offsets
        effects = moves @ sp.vstack([offsets, gains, self.of_subjects[offsets.shape[0] :]], "csr")
        return normal_equations(self.gain, effects, moves.shape[0], self.gain.weights)[1].ravel()

    def normal(self, subjects: Ints) -> Floats:
        """N between the offsets and impedances of these subjects."""
        of_subjects = self.of_subjects[subjects]
        weighted = with_entries(
            of_subjects, of_subjects.data * self.gain.weights[of_subjects.indices]
        )
        whole = (weighted @ of_subjects.T).toarray()
        normal = whole - _products(half_solves(self.gain, weighted))
        # What the state absorbs entirely leaves only rounding, which is no information.
        is_lost = normal.diagonal() < _UNSEEN_SHARE * whole.diagonal()
        normal[is_lost], normal[:, is_lost] = 0.0, 0.0
        return normal


def effects_of(estimator: Estimator, readings: Readings, so_far: SoFar) -> Effects | None:
    """None if the snapshot fails. Flagged readings count at a low weight, as in the `Screen`."""
    values = (corrected(readings.value, readings, so_far.known)[0] - so_far.offset) / so_far.gain
    if (estimate := _without_search(estimator, values, so_far.known)) is None:
        return None
    screen = screen_of(estimate.likeliest)
    model, fit, snapshot = screen.model, screen.fit, screen.snapshot
    rows, meters = np.flatnonzero(snapshot.readings[: len(model.source)]), len(values)

    def by_reading(by_row: Floats) -> Floats:
        return np.bincount(model.source[rows], by_row[rows], meters).astype(float)

    scale = model.meters.per_unit / screen.std
    where = (model.source[rows], rows)
    offsets = sp.csr_array((scale[rows] / so_far.gain[where[0]], where), (meters, len(scale)))
    effects = sp.vstack([offsets, _of_impedances(screen, so_far.elements)], "csr")
    true = fit.problem.values / screen.std - screen.residual
    is_clear = true**2 > PRIORS.remarkable**2 * np.abs(screen.gain.row_variances)
    estimated = by_reading(is_clear * true / scale)
    b, kept = _by_quantity(effects @ screen.pull, estimated), ~fit.rejected
    by_row = (
        kept * (fit.residual * snapshot.noise_by_row) ** 2,
        kept * fit.variance.clip(0.0),
        kept * 1.0,
        1.0 - kept,
    )
    return Effects(screen.gain, effects, estimated, Sums(b, b**2, *map(by_reading, by_row)))


def _without_search(
    estimator: Estimator, values: Floats, known: Sequence[Hypothesis]
) -> Estimate | None:
    """Return the estimate by single bad readings and conventions alone; None if it fails.

    The general ones among the `known` hypotheses are fitted too, since their size is not fixed.
    """
    chosen = families.READINGS._replace(other_models=families.CONVENTIONS)
    if keys := {each.key for each in known if each.is_general}:
        chosen = chosen._replace(everywhere=chosen.everywhere + families.GENERAL)
        chosen = chosen._replace(on_blame=(splits.offer,))

    def admits(error: Hypothesis) -> bool:
        return not error.is_general or error.key in keys or any(e.covers(error) for e in known)

    memory = Memory(model=tuple(each for each in known if each.is_general and each.remodels))
    try:
        estimate = estimator.estimate(values, chosen, admits, with_uncertainty=False, memory=memory)
    except UnobservableError:
        return None
    return estimate if estimate.status is Status.SUCCESS else None


def sums_of(estimator: Estimator, readings: Readings, so_far: SoFar) -> Sums | None:
    effects = effects_of(estimator, readings, so_far)
    return None if effects is None else effects.sums


def _products(halves: sp.csr_array) -> Floats:
    """Of all pairs of rows. Only the top of the elimination tree is dense, as all paths meet."""
    columns = halves.tocsc()
    is_dense = np.diff(columns.indptr) > _DENSE_SHARE * halves.shape[0]
    dense, sparse = columns[:, is_dense].toarray(), columns[:, ~is_dense]
    return dense @ dense.T + (sparse @ sparse.T).toarray()


def _of_impedances(screen: Screen, elements: pd.MultiIndex) -> sp.csr_array:
    parameters, equipment = Parameters(screen.model), screen.model.equipment
    with WARNING_FILTERS:
        element = elements.get_indexer(
            pd.MultiIndex.from_arrays([equipment.table, equipment.element])
        )
    lengths = parameters.of_branch(np.arange(len(element)), OfBranch.LENGTH)
    effects = screen.of_parameters(selection(lengths, parameters.count))
    return selection(element, len(elements)).T.tocsr() @ effects


def _by_quantity(by_subject: Floats, estimated: Floats) -> Floats:
    offsets, impedances = np.split(by_subject, [len(estimated)])
    return np.concatenate([offsets, estimated * offsets, impedances])
