"""h(x) under an explanation: its parameters are applied, and its free values are further states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, totals
from ..hypotheses.catalogue import Catalogue
from ..model.end_flows import by_states, end_flows
from ..model.metered_network import MeteredNetwork
from ..model.parameters import Effects
from ..solver.jacobian import Jacobian
from ..solver.pattern import Pattern, analyse
from ..solver.problem import Linearisation
from ..solver.sparse import Entries, from_layout, product, rows_of, starts_of, transposed

_LARGEST = 30.0  # of a parameter, so that a fit that runs away does not overflow
_LONGEST_STEP = 0.5  # of a parameter; a tangent holds no further


@dataclass(frozen=True, eq=False)
class Extended:
    """A `Function` whose rows are the model's, the watched flows, and each free value's prior.

    Attributes:
        mean: The prior mean of every column of the catalogue.
        free, spread: The columns that are states, and their prior standard deviations. Such a state
            counts those from the mean. A free column on a single row is none: it only makes that
            row less precise.
    """

    catalogue: Catalogue
    mean: Floats
    free: Ints
    spread: Floats

    @cached_property
    def state_of_free(self) -> Ints:
        """States come in blocks of two. Only the columns of one site share a block."""
        site = self.catalogue.sites.column.searchsorted(self.free, "right")
        is_second = (np.arange(len(site)) - site.searchsorted(site)) % 2
        return self.model_states + 2 * (np.cumsum(1 - is_second) - 1) + is_second

    @cached_property
    def model_states(self) -> int:
        return len(self.catalogue.context.snapshot.start)

    @cached_property
    def size(self) -> int:
        """The number of all states, with the unused second ones of some blocks."""
        return int(self.state_of_free.max(initial=self.model_states - 1)) // 2 * 2 + 2

    def values_at(self, x: Floats) -> Floats:
        """Return each column's value, but only the mean for a column on a single row."""
        values = self.mean.copy()
        values[self.free] += self.spread * x[self.state_of_free]
        return values

    def applied(self, x: Floats) -> tuple[MeteredNetwork, Floats]:
        """Return the model with the parameters that x gives it, and those parameters."""
        if not len(self.free):
            return self._at_means
        parameters = self._at_means_parameters + self._sum_of(self._free_on_parameters, x)
        parameters = np.clip(parameters, -_LARGEST, _LARGEST)
        return self.catalogue.context.parameters.applied(parameters), parameters

    def effects(self, x: Floats, combinations: sp.csr_array) -> Effects:
        """Return what these combinations of the parameters do in the state x."""
        given = *self.applied(x), x[: self.model_states], combinations
        return self.catalogue.context.parameters.effects(*given)

    def on_rows(self, effects: Effects) -> Entries:
        """Return combinations × rows, per unit and with the watched flows. The real part counts."""
        if not self.catalogue.watched.shape[0]:
            return effects.on_rows
        watched, rows = effects.on_ends.times(self._watching), len(self.catalogue.context.model.std)
        return Entries.joined(effects.on_rows, watched._replace(column=rows + watched.column))

    def linearise(self, x: Floats, values: Floats, scale: Floats) -> Linearisation:
        (model, parameters), own = self.applied(x), x[: self.model_states]
        rows = len(model.std)
        if len(values) == rows:
            return model.function.linearise(own, values, scale)

        read = values[:rows] - self._sum_of(self._free_on_rows, x)[:rows]
        point = model.function.linearise(own, read, scale[:rows])
        watched, slopes = self._watched_flows(model, own)
        h = np.concatenate([watched, x[self.state_of_free]])
        residual = np.append(point.residual, scale[rows:] * (values[rows:] - h))

        effects = self.catalogue.context.parameters.effects(
            model, parameters, own, self._free_on_parameters
        )
        free, row, value = Entries.joined(self.on_rows(effects), Entries.of(self._free_on_rows))
        priors = len(values) - len(self.free) + np.arange(len(self.free))
        more = Entries.joined(
            Entries(row, self.state_of_free[free], value * self.spread[free]),
            Entries(rows + slopes.row, slopes.column, slopes.value),
            Entries(priors, self.state_of_free, np.ones(len(priors))),
        )
        jacobian = self._widened(point.jacobian, more, more.value.real * scale[more.row])
        if point.bend is None:
            return Linearisation(np.append(point.h, h), residual, jacobian)

        # An ammeter bends across its current, and the imaginary part of an effect lies that way.
        across = np.sqrt(scale[:rows] / np.maximum(point.h, 1e-12)) * (point.bend.row_norms() > 0)
        padding = 0, len(h)
        bend = self._widened(point.bend, more, more.value.imag * np.pad(across, padding)[more.row])
        sideways = None if point.sideways is None else np.pad(point.sideways, padding)
        return Linearisation(np.append(point.h, h), residual, jacobian, bend, sideways)

    def longest_step(self, x: Floats, step: Floats) -> float:
        function, states = self.catalogue.context.model.function, self.model_states
        largest = np.abs(self._sum_of(self._free_on_parameters, step)).max(initial=0.0)
        return min(
            function.longest_step(x[:states], step[:states]), _LONGEST_STEP / max(largest, 1e-9)
        )

    def _sum_of(self, columns: sp.csr_array, x: Floats) -> Floats:
        """Return the sum of the free columns, each times its value's distance from the mean."""
        free, place, amount = Entries.of(columns)
        return totals(place, amount * (self.spread * x[self.state_of_free])[free], columns.shape[1])

    @cached_property
    def _free_on_parameters(self) -> sp.csr_array:
        return rows_of(self.catalogue.on_parameters, self.free)

    @cached_property
    def _free_on_rows(self) -> sp.csr_array:
        return rows_of(self.catalogue.on_rows, self.free)

    @cached_property
    def _at_means_parameters(self) -> Floats:
        return self.mean @ self.catalogue.on_parameters

    @cached_property
    def _at_means(self) -> tuple[MeteredNetwork, Floats]:
        parameters = self._at_means_parameters
        return self.catalogue.context.parameters.applied(parameters), parameters

    @cached_property
    def _watching(self) -> sp.csr_array:
        return transposed(self.catalogue.watched)

    def _watched_flows(self, model: MeteredNetwork, x: Floats) -> tuple[Floats, Entries]:
        """Return their values, and their derivatives by the model's states."""
        watched, width = self.catalogue.watched, model.function.network.width
        branch, end = np.divmod(watched.indices, width)
        branches, own = np.unique(branch, return_inverse=True)
        flows = end_flows(model.function, x, branches)
        sums = from_layout(watched.data, width * own + end, watched.indptr, len(flows.power))
        slopes = by_states(model.function, product(sums, flows.by_power))
        return (sums @ flows.power).real, Entries.of(slopes)

    def _widened(self, given: Jacobian, more: Entries, values: Floats) -> Jacobian:
        """Return the model's Jacobian with these further entries, whose pattern never changes."""
        if "_layout" not in vars(self):
            vars(self)["_layout"] = self._laid_out(given.pattern, more)
        pattern, of_given, of_more = vars(self)["_layout"]
        entries = totals(of_more, values, 2 * len(pattern.row)).reshape(-1, 2)
        entries[of_given] += given.values
        return Jacobian(pattern, entries)

    def _laid_out(self, given: Pattern, more: Entries) -> tuple[Pattern, Ints, Ints]:
        blocks, count = self.size // 2, len(given.row)
        rows = np.append(given.row.astype(np.int64), more.row)
        keys = blocks * rows + np.append(given.block.astype(np.int64), more.column // 2)
        cells, position = np.unique(keys, return_inverse=True)
        starts = starts_of(np.bincount(cells // blocks))
        pattern = analyse(from_layout(np.ones(len(cells)), cells % blocks, starts, blocks))
        return pattern, position[:count], 2 * position[count:] + more.column % 2
