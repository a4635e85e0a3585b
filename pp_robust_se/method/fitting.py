"""Gauss-Newton under the modes of an explanation, and the linear model for the search."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask, wrap_angle
from ..bad_data.snapshot import Snapshot
from ..hypotheses.catalogue import Catalogue
from ..hypotheses.rates import Rates
from ..model.currents import is_beside_powers
from ..model.quantities import is_angle
from ..search.equations import Equations, equations_of
from ..solver import least_squares
from ..solver.gain import Gain
from ..solver.problem import Iterate, Problem
from ..solver.residuals import LEAST_VARIANCE
from ..solver.sparse import Entries, rows_of
from .extended import Extended

_TOLERANCE, _MOST_STEPS = 1e-4, 8  # the next round goes on from there


@dataclass(frozen=True, eq=False)
class ModeFit:
    """The fit under these `modes`. The rows and states of its `problem` begin with the model's."""

    modes: Ints
    function: Extended
    problem: Problem
    iterate: Iterate

    @property
    def catalogue(self) -> Catalogue:
        return self.function.catalogue

    @property
    def snapshot(self) -> Snapshot:
        return self.catalogue.context.snapshot

    @property
    def x(self) -> Floats:
        """The model's own states."""
        return self.iterate.x[: self.function.model_states]

    @cached_property
    def gain(self) -> Gain:
        """An idle ammeter has a second row, which the columns of the search know nothing of. So
        that row is left out wherever P and Q beside the ammeter can do its work."""
        point = self.iterate.point
        if point.sideways is not None:
            is_needless = is_beside_powers(self.snapshot.model, self.snapshot.readings)
            padding = 0, len(point.sideways) - len(is_needless)
            point = point._replace(sideways=point.sideways * ~np.pad(is_needless, padding))
        return self.problem.gain(point, 1.0 * self.problem.active)

    @cached_property
    def last_step(self) -> Floats:
        """The step that would still be due."""
        return self.gain.fit(self.iterate.point.residual, refinements=1)

    @cached_property
    def residual(self) -> Floats:
        """As if the iteration had run to its end."""
        return self.iterate.point.residual - self.gain.jacobian @ self.last_step

    @cached_property
    def effects(self) -> sp.csr_array:
        """Columns × rows: the matrix A of the search, transposed and in standard deviations.

        A column that is a state acts through its prior's row.
        """
        function, rows = self.function, len(self.problem.std)
        is_held = np.ones(len(function.mean), bool)
        is_held[function.free] = False
        priors = rows - len(function.free) + np.arange(len(function.free))
        entries = Entries.joined(
            self._effects_on_rows(is_held),
            self._effects_of_parameters(is_held),
            Entries(function.free, priors, -1 / function.spread),
        )
        return entries.matrix((len(is_held), rows))

    @cached_property
    def equations(self) -> Equations:
        return equations_of(self.gain, self.residual, self.effects)

    @cached_property
    def values(self) -> Floats:
        """The fitted value of each column."""
        mean, variance = self.catalogue.sites.priors(self.modes)
        free = np.flatnonzero(variance)
        mean[free] += variance[free] * (rows_of(self.effects, free) @ self.residual)
        return mean

    @cached_property
    def loosening(self) -> Floats:
        """For each row of the model, its standard deviation here over that in the snapshot."""
        declared = self.snapshot.problem.std
        return self.problem.std[: len(declared)] / declared

    @cached_property
    def doubted(self) -> Mask:
        """The rows of the model whose own site has an error."""
        rows = self.catalogue.row_of_site[self.modes != self.catalogue.sites.sound]
        return np.bincount(rows[rows >= 0], minlength=len(self.loosening)) > 0

    @cached_property
    def redundancy(self) -> Floats:
        """For each row of the model, the share of its error that would show if it were sound."""
        leverage = self.gain.row_variances[: len(self.loosening)].clip(min=0.0)
        left = np.maximum(1 - leverage, 0.0)
        return np.where(left > LEAST_VARIANCE, left / (left + leverage * self.loosening**2), 0.0)

    @cached_property
    def rates(self) -> Rates:
        return self.catalogue.rates_given(self.modes, self.redundancy)

    @cached_property
    def normalised(self) -> Floats:
        """For each row of the model, its normalised residual if it were taken as sound."""
        catalogue, rows = self.catalogue, len(self.loosening)
        is_single = catalogue.row_of_site >= 0
        own_mean, columns = np.zeros(rows), catalogue.sites.column[:-1][is_single]
        own_mean[catalogue.row_of_site[is_single]] = self.function.mean[columns]
        left = np.maximum(1 - self.gain.row_variances[:rows], LEAST_VARIANCE)
        without = self.residual[:rows] / left * self.loosening + own_mean
        return np.abs(without) * np.sqrt(self.redundancy) * self.snapshot.problem.active

    def drop_equations(self) -> None:
        """Free the largest arrays. They are worked out again if they are needed."""
        for name in ("effects", "equations"):
            vars(self).pop(name, None)

    def _effects_on_rows(self, is_held: Mask) -> Entries:
        """Return the entries of `effects` that act on the readings themselves."""
        column, row, value = Entries.of(self.catalogue.on_rows)
        value = self._unwrapped(row, value) / self.problem.std[row]
        return Entries(np.where(is_held[column], column, -1), row, value)

    def _effects_of_parameters(self, is_held: Mask) -> Entries:
        """Return the entries of `effects` that come through the parameters of the network."""
        function, x = self.function, self.iterate.x
        column, row, value = function.on_rows(function.effects(x, self.catalogue.on_parameters))
        return Entries(
            np.where(is_held[column], column, -1), row, value.real / self.problem.std[row]
        )

    def _unwrapped(self, rows: Ints, errors: Floats) -> Floats:
        """Add to large errors of angles the whole turns that bring them nearest the residual."""
        function, read = self.snapshot.model.function, self.snapshot.problem.values
        if not function.has_currents:
            return errors
        residuals = function.difference(read, self.iterate.point.h[: len(read)])
        present, kind = residuals.take(rows, mode="clip"), function.kind.take(rows, mode="clip")
        wraps = (rows < len(read)) & is_angle(kind) & (np.abs(errors) > 1)
        return np.where(wraps, present + wrap_angle(errors - present), errors)


def fit_under(
    catalogue: Catalogue, modes: Ints, x: Floats, before: ModeFit | None = None
) -> ModeFit:
    """Fit from the model's state x. Values that were free in the fit `before` start from there."""
    function, problem = problem_under(catalogue, modes, before.function if before else None)
    start = np.pad(x, (0, function.size - len(x)))
    if before is not None:
        kept = np.isin(function.free, before.function.free)
        free = function.free[kept]
        gap = before.function.values_at(before.iterate.x)[free] - function.mean[free]
        start[function.state_of_free[kept]] = gap / function.spread[kept]
    nothing = np.zeros(len(problem.values), bool)
    fit = least_squares.fit(problem, start, nothing, _TOLERANCE, _MOST_STEPS, is_rough=True)
    return ModeFit(modes, function, problem, fit.iterate)


def problem_under(
    catalogue: Catalogue, modes: Ints, like: Extended | None = None
) -> tuple[Extended, Problem]:
    """Return the least-squares problem of these modes, with the function `like` if that will do."""
    given, on_rows = catalogue.context.snapshot.problem, catalogue.on_rows
    mean, variance = catalogue.sites.priors(modes)
    on_one_row = np.diff(on_rows.indptr) == 1
    free = np.flatnonzero((variance > 0) & ~on_one_row)
    function = Extended(catalogue, mean, free, np.sqrt(variance[free]))
    if like is not None and like.catalogue is catalogue and np.array_equal(like.free, free):
        vars(function).update(
            {name: kept for name, kept in vars(like).items() if name == "_layout"}
        )

    more = 0, catalogue.watched.shape[0] + len(free)
    loose = np.flatnonzero((variance > 0) & on_one_row)
    entry, count = on_rows.indptr[loose], len(given.std) + more[1]
    wider = np.bincount(on_rows.indices[entry], variance[loose] * on_rows.data[entry] ** 2, count)
    pinned = np.pad(given.pinned, (0, function.size - len(given.pinned)), constant_values=True)
    pinned[function.state_of_free] = False
    return function, replace(
        given,
        function=function,
        values=np.pad(given.values, more) - np.pad(mean @ on_rows, (0, len(free))),
        std=np.sqrt(np.pad(given.std, more, constant_values=1.0) ** 2 + wider),
        active=np.pad(given.active, more, constant_values=True),
        exact=np.pad(given.exact, more) & (wider == 0),
        pinned=pinned,
    )
