"""Many offers, joined into the one table of sites and modes that the search works on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..search.regions import Places
from ..search.sites import Sites
from ..solver.sparse import from_entries, from_layout, owners, rows_of, starts_of
from .hypothesis import Hypothesis
from .offers import Context, Mode, Offer


@dataclass(frozen=True, eq=False)
class OfferTable:
    """The sites are numbered offer by offer: first those that are offered `everywhere`, and then
    those that were added `on_suspicion`, in the order in which they were made."""

    context: Context
    everywhere: tuple[Offer, ...]
    on_suspicion: tuple[Offer, ...]

    def drop_tables(self) -> None:
        """Free what was worked out from the offers. It is worked out again if it is needed."""
        for name in vars(self).keys() - {each.name for each in fields(self)}:
            del vars(self)[name]

    # Sites and columns

    @cached_property
    def offers(self) -> tuple[Offer, ...]:
        return self.everywhere + self.on_suspicion

    @cached_property
    def sites(self) -> Sites:
        """Their costs are those in a snapshot with no other errors."""
        column, first_mode = starts_of(self._by_site("widths")), self._first_mode
        size, filled = np.diff(column) @ np.diff(first_mode), 0
        at, (mean, spread) = np.empty(first_mode[-1], np.int64), np.empty((2, size))
        for offer, (first, last) in zip(self.offers, pairwise(self._first_site), strict=True):
            # The values of an offer stand mode by mode, and within each mode site by site.
            own = column[first : last + 1] - column[first]
            shape = (last - first, offer.widths) if isinstance(offer.widths, int) else own[-1]
            at_of_sites = at[first_mode[first] : first_mode[last]].reshape(last - first, -1)
            for k, mode in enumerate(modes_of(offer)):
                at_of_sites[:, k], values = filled + own[:-1], slice(filled, filled + own[-1])
                mean[values].reshape(shape)[:] = mode.mean
                spread[values].reshape(shape)[:] = mode.spread
                filled += own[-1]
        groups = self._by_site("groups")
        groups[groups != -1] = np.unique(groups[groups != -1], return_inverse=True)[1]
        costs, family = self._usual_costs + self._extra, self.kind[first_mode[:-1] + 1]
        return Sites(column, first_mode, at, mean, np.square(spread, spread), costs, groups, family)

    @cached_property
    def places(self) -> Places:
        """Each node is a place. One more, without neighbours, is for sites that span the grid."""
        adjacency, nodes = self.context.model.function.network.adjacency, self._by_site("nodes")
        starts = np.append(adjacency.indptr, adjacency.nnz)
        graph = from_layout(adjacency.data, adjacency.indices, starts, len(starts) - 1)
        return Places.on(graph, np.where(nodes < 0, adjacency.shape[0], nodes))

    @cached_property
    def on_rows(self) -> sp.csr_array:
        """Columns × rows. Each watched flow has a row after the model's, with a unit entry."""
        rows, watched = len(self.context.model.std), self.watched_columns
        given = self._by_column("on_rows", rows)
        if not len(watched):
            return given
        data = np.append(given.data, np.ones(len(watched)))
        column = np.append(owners(given.indptr), watched)
        row = np.append(given.indices, rows + np.arange(len(watched)))
        return from_entries(data, column, row, (given.shape[0], rows + len(watched)))

    @cached_property
    def on_parameters(self) -> sp.csr_array:
        return self._by_column("on_parameters", self.context.parameters.count)

    @cached_property
    def watched_columns(self) -> Ints:
        return np.flatnonzero(np.diff(self._watched_by_column.indptr))

    @cached_property
    def watched(self) -> sp.csr_array:
        """Watched flows × branch ends."""
        return rows_of(self._watched_by_column, self.watched_columns)

    @cached_property
    def row_of_site(self) -> Ints:
        """The row of each site that is one reading or one forecast; −1 for any other site."""
        has_no_name = np.array([offer.modes[0].error is None for offer in self.offers], bool)
        is_single = has_no_name.repeat(np.diff(self._first_site))
        rows, columns = np.full(len(is_single), -1), self.sites.column[:-1][is_single]
        rows[is_single] = self.on_rows.indices[self.on_rows.indptr[columns]]
        return rows

    @cached_property
    def position_of_site(self) -> Ints:
        """The position in net.measurement of each site that is one reading; else −1."""
        model, positions = self.context.model, np.full(len(self.context.model.std) + 1, -1)
        positions[: len(model.source)] = model.source
        return positions[self.row_of_site]

    @cached_property
    def bus_of_site(self) -> Ints:
        return np.append(self.context.model.bus_of_node, -1)[self.places.of_site]

    # Modes

    @cached_property
    def kind(self) -> Ints:
        """For each mode, a number that all modes of its kind share. Sound modes have 0."""
        kinds = [[self.kinds.index(mode.kind) for mode in modes_of(each)] for each in self.offers]
        return self._by_mode(kinds, np.int64)

    @cached_property
    def kinds(self) -> list[str]:
        return [*dict.fromkeys(mode.kind for each in self.offers for mode in modes_of(each))]

    @cached_property
    def has_name(self) -> Mask:
        """The modes that can give a hypothesis."""
        named = [[mode.error is not None for mode in modes_of(each)] for each in self.offers]
        return self._by_mode(named, bool)

    @cached_property
    def remodels(self) -> Mask:
        return self._by_mode([[m.remodels for m in modes_of(each)] for each in self.offers], bool)

    @cached_property
    def first_modes(self) -> Ints:
        """The explanation in which the search begins, before any reading is taken for bad."""
        is_first = [[mode.is_first for mode in modes_of(each)] for each in self.offers]
        modes, chosen = self.sites.sound.copy(), np.flatnonzero(self._by_mode(is_first, bool))
        modes[self.sites.site_of(chosen)] = chosen
        return modes

    def hypothesis(self, mode: int, values: Floats) -> Hypothesis | None:
        """Return the error that a mode stands for, given the fitted value of every column."""
        return self.error_of(mode, values[self.sites.columns_of(mode)])

    def error_of(self, mode: int, fitted: Floats) -> Hypothesis | None:
        """Return the same, given the fitted values of its own site."""
        site = int(self.sites.site_of(mode))
        number = self._first_site.searchsorted(site, "right") - 1
        own = modes_of(self.offers[number])[mode - self.sites.mode[site]]
        error = own.error(site - self._first_site[number], fitted) if own.error else None
        return error and error.costing(own.cost)

    # The offers' own arrays, joined

    @cached_property
    def _watched_by_column(self) -> sp.csr_array:
        network = self.context.model.function.network
        return self._by_column("watched", network.ends.size + network.size)

    @cached_property
    def _first_site(self) -> Ints:
        return starts_of(np.array([len(offer.nodes) for offer in self.offers], np.int64))

    @cached_property
    def _first_mode(self) -> Ints:
        counts = np.array([len(offer.modes) + 1 for offer in self.offers], np.int64)
        return starts_of(counts.repeat(np.diff(self._first_site)))

    @cached_property
    def _usual_costs(self) -> Floats:
        return self._by_mode([[mode.cost for mode in modes_of(each)] for each in self.offers])

    @cached_property
    def _extra(self) -> Floats:
        return self._by_mode([[mode.extra for mode in modes_of(each)] for each in self.offers])

    def _by_site(self, name: str) -> Ints:
        return _joined([np.full(len(each.nodes), getattr(each, name)) for each in self.offers])

    def _by_mode(self, values: Sequence[Sequence[Any]], dtype: type = float) -> np.ndarray:
        """Return values that are given by offer and mode, in the order of the table's modes."""
        joined = np.empty(self._first_mode[-1], dtype)
        spans = pairwise(self._first_mode[self._first_site].tolist())
        for (first, last), of_modes in zip(spans, values, strict=True):
            for k, value in enumerate(of_modes):
                joined[first + k : last : len(of_modes)] = value
        return joined

    def _by_column(self, name: str, width: int) -> sp.csr_array:
        matrices = [(getattr(each, name), k) for k, each in enumerate(self.offers)]
        given = [(matrix, k) for matrix, k in matrices if matrix is not None]
        sizes = np.zeros(self.sites.column[-1], np.int64)
        for matrix, k in given:
            first = self.sites.column[self._first_site[k]]
            sizes[first : first + matrix.shape[0]] = np.diff(matrix.indptr)
        data = np.concatenate([np.zeros(0), *(matrix.data for matrix, _ in given)])
        indices = _joined([matrix.indices for matrix, _ in given])
        return from_layout(data, indices, starts_of(sizes), width)


def modes_of(offer: Offer) -> list[Mode]:
    return [offer.sound, *offer.modes]


def _joined(arrays: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *arrays], dtype=np.int64)
