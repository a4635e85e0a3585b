"""All the offers for one snapshot, as one table of sites and modes for the search."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import erfc

from ..arrays import Floats, Ints, Mask, totals
from ..priors import PRIORS
from ..search.regions import Places
from ..search.sites import Sites
from ..solver.sparse import from_entries, from_layout, owners, product, rows_of, stacked, starts_of
from .cuts import surcharges
from .families import Families
from .hypothesis import Hypothesis
from .offers import Context, Mode, Offer, Suspects
from .rates import Rates
from .readings import cost_of_one

_SHOWS = 3.5  # the normalised residual from which an error is found, as a rule
_SHOWING = 0.6  # the share of the errors of a device or of the network that do show
_LEAST_SHOWING = 0.15  # so an error that is found stands for about six hidden ones at most
_NOTICEABLE = 2.0  # std_dev; a smaller error does not make a reading wrong


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Sites keep their numbers, and so do modes, when the catalogue grows or its context changes.

    Attributes:
        everywhere, on_suspicion: The first offers, and those that were added at some branches.
        suspects, blamed: The branches that have been suspect so far, and those among them that
            an error has blamed.
        remembered: The errors that earlier snapshots have shown, by their modes.
        lasting: The modes that cost less for that reason.
    """

    context: Context
    families: Families
    everywhere: tuple[Offer, ...]
    on_suspicion: tuple[Offer, ...]
    suspects: Mask
    blamed: Mask
    remembered: dict[int, Hypothesis] = field(default_factory=dict)
    lasting: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, context: Context, families: Families) -> "Catalogue":
        offers = (each for family in families.everywhere for each in family(context))
        nothing = np.zeros(len(context.model.function.network.ends), bool)
        return cls(context, families, _with_sites(offers), (), nothing, nothing)

    def under(self, context: Context) -> "Catalogue":
        """Return the same sites for the snapshot at another noise or tolerance.

        Those on suspicion are errors of the network, which depend on neither.
        """
        return replace(self, context=context, everywhere=self.of(context, self.families).everywhere)

    def branches_at(self, sites: Ints) -> Ints:
        """Return the branches that are suspect if these sites are."""
        branches = self._by_site("branches")[sites]
        return np.unique(branches[branches >= 0])

    def branches_blamed_by(self, modes: Ints) -> Ints:
        """Return the branches that the errors among these modes blame."""
        if not len(named := modes[self.has_name[modes]]):
            return named
        mean, variance = self.sites.priors(modes)
        values = mean + np.sqrt(variance)
        with np.errstate(all="ignore"):  # the sizes are not fitted yet, and any will do
            errors = [self.hypothesis(mode, values) for mode in named]
        blamed = (each for error in errors if error for each in error.blamed)
        return _joined([self.context.model.equipment.branches_of(*each) for each in blamed], int)

    def grown_at(self, suspects: Ints, blamed: Ints) -> "Catalogue":
        """Return the catalogue with the further offers at these suspect and blamed branches."""
        families, offers = self.families, self.on_suspicion
        is_suspect, is_blamed = self.suspects.copy(), self.blamed.copy()
        is_suspect[suspects] = is_suspect[blamed] = is_blamed[blamed] = True
        steps = [
            (family, branches)
            for of_level, branches in (
                (families.on_suspicion, Suspects(is_suspect, self.suspects)),
                (families.on_blame, Suspects(is_blamed, self.blamed)),
            )
            for family in of_level
            if len(branches.new)
        ]
        if not steps:
            return self
        offers += _with_sites(each for family, at in steps for each in family(self.context, at))
        return replace(self, on_suspicion=offers, suspects=is_suspect, blamed=is_blamed)

    def drop_tables(self) -> None:
        """Free what was worked out from the offers. It is worked out again if it is needed."""
        for name in vars(self).keys() - {each.name for each in fields(self)}:
            del vars(self)[name]

    def suspects_behind(self, site: int) -> Ints:
        """Return the suspect branches at a site's node, if the site was offered on suspicion."""
        if site < self._first_site[len(self.everywhere)]:
            return np.zeros(0, np.int64)
        suspects = np.flatnonzero(self.suspects)
        ends = self.context.model.function.network.ends[suspects]
        return suspects[(ends == self.places.of_site[site]).any(axis=1)]

    @cached_property
    def offers(self) -> tuple[Offer, ...]:
        return self.everywhere + self.on_suspicion

    # The table

    @cached_property
    def sites(self) -> Sites:
        """Their costs are those in a snapshot with no other errors."""
        column, at, means, spreads, filled = starts_of(self._by_site("widths")), [], [], [], 0
        for offer, first in zip(self.offers, self._first_site, strict=False):
            own = column[first : first + len(offer.nodes) + 1] - column[first]
            modes = _modes_of(offer)
            at += [(filled + own[:-1, None] + own[-1] * np.arange(len(modes))).ravel()]
            shape = (len(offer.nodes), offer.widths) if isinstance(offer.widths, int) else own[-1]
            means += [np.full(shape, mode.mean, float).ravel() for mode in modes]
            spreads += [np.full(shape, mode.spread, float).ravel() for mode in modes]
            filled += own[-1] * len(modes)
        groups = self._by_site("groups")
        groups[groups != -1] = np.unique(groups[groups != -1], return_inverse=True)[1]
        priors = _joined(at, np.int64), _joined(means), _joined(spreads) ** 2
        costs, family = self._usual_costs + self._extra, self.kind[self._first_mode[:-1] + 1]
        return Sites(column, self._first_mode, *priors, costs, groups, family)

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

    # Rates

    @cached_property
    def kind(self) -> Ints:
        """For each mode, a number that all modes of its kind share. Sound modes have 0."""
        kinds = [[self.kinds.index(mode.kind) for mode in _modes_of(each)] for each in self.offers]
        return self._by_mode(kinds).astype(np.int64)

    @cached_property
    def kinds(self) -> list[str]:
        return [*dict.fromkeys(mode.kind for each in self.offers for mode in _modes_of(each))]

    def modes_at(self, branches: Ints, kind: str) -> Ints:
        """Return the first mode of this kind at each of these branches that has one."""
        if kind not in self.kinds:
            return branches[:0]
        modes = np.flatnonzero((self.kind == self.kinds.index(kind)) & np.isfinite(self._extra))
        branch, first = np.unique(self._by_site("branches")[self.sites.site_of(modes)], True)
        return modes[first[np.isin(branch, branches)]]

    def rates_given(self, modes: Ints, redundancy: Floats) -> Rates:
        """Return how many errors of each kind an explanation has, and how many usually show."""
        single, row = self._single_modes
        at, shows = self.sites.at[single], _SHOWING * self._odds
        size = (self.sites.variance[at] + self.sites.mean[at] ** 2) * redundancy[row]
        showing = np.maximum(erfc(_SHOWS / np.sqrt(2 * size + 1e-9)), _LEAST_SHOWING)
        shows[single] = self._odds[single] * showing
        expected = totals(self.kind, shows)
        errors = modes[self._usual_costs[modes] > 0]  # a value that is always free is no error
        return Rates(np.bincount(self.kind[errors], minlength=len(expected)), expected)

    def prior_costs(self, rates: Rates) -> Floats:
        """Return the cost of each mode at these rates. An error that lasts may cost less still."""
        costs = np.maximum(self._usual_costs - rates.discounts[self.kind], 0.0)
        least = PRIORS.least_lasting - self._extra[self.lasting].clip(max=0.0)
        lasting = np.maximum(self._usual_costs[self.lasting] - PRIORS.lasting, least)
        costs[self.lasting] = np.minimum(costs[self.lasting], lasting)
        return costs

    def costs_given(self, modes: Ints, rates: Rates, normalised: Floats) -> Floats:
        """Return the cost of each mode beside an explanation, whose rows have these residuals."""
        costs = self.prior_costs(rates)

        # A low threshold is the user's wish to have every reading above it found bad.
        single, row = self._single_modes
        if self.context.threshold**2 < self.context.cost:
            single = single[is_above := normalised[row] > self.context.threshold]
            costs[single] = np.minimum(costs[single], cost_of_one(normalised[row[is_above]]))
        return costs + self._extra + self._of_cuts(modes)

    @cached_property
    def _single_modes(self) -> tuple[Ints, Ints]:
        """The errors of single rows, and the row of each."""
        row = self.row_of_site[owners(self.sites.mode)]
        single = np.flatnonzero((row >= 0) & (self.kind > 0) & np.isfinite(self._extra))
        return single, row[single]

    def _of_cuts(self, modes: Ints) -> Floats | float:
        """Return the further cost of each mode that is a cut, given the cuts among these modes."""
        has_cuts = np.array([offer.cuts is not None for offer in self.offers], bool)
        sites, cut_sites = self.sites, np.flatnonzero(has_cuts.repeat(np.diff(self._first_site)))
        if not (is_cut := (modes != sites.sound)[cut_sites]).any():
            return 0.0
        signs = stacked([offer.cuts for offer in self.offers if offer.cuts is not None])
        by_site = np.zeros(len(modes))
        by_site[cut_sites] = surcharges(self.context, signs, is_cut, sites.group[cut_sites])
        return np.where(self.kind > 0, by_site[owners(sites.mode)], 0.0)

    # Hypotheses

    @cached_property
    def has_name(self) -> Mask:
        """The modes that can give a hypothesis."""
        named = [[mode.error is not None for mode in _modes_of(each)] for each in self.offers]
        return self._by_mode(named) > 0

    @cached_property
    def remodels(self) -> Mask:
        return self._by_mode([[m.remodels for m in _modes_of(each)] for each in self.offers]) > 0

    @cached_property
    def first_modes(self) -> Ints:
        """The explanation in which the search begins, before any reading is taken for bad."""
        is_first = self._by_mode([[m.is_first for m in _modes_of(each)] for each in self.offers])
        modes, chosen = self.sites.sound.copy(), np.flatnonzero(is_first)
        modes[self.sites.site_of(chosen)] = chosen
        return modes

    def hypothesis(self, mode: int, values: Floats) -> Hypothesis | None:
        """Return the error that a mode stands for, given the fitted value of every column."""
        return self.error_of(mode, values[self.sites.columns_of(mode)])

    def error_of(self, mode: int, fitted: Floats) -> Hypothesis | None:
        """Return the same, given the fitted values of its own site."""
        site = int(self.sites.site_of(mode))
        number = self._first_site.searchsorted(site, "right") - 1
        own = _modes_of(self.offers[number])[mode - self.sites.mode[site]]
        error = own.error(site - self._first_site[number], fitted) if own.error else None
        return error and error.costing(own.cost)

    def rows_spoilt_by(self, modes: Ints) -> sp.csr_array:
        """Return modes × rows, with a 1 for each reading or forecast that the mode makes wrong."""
        sites, problem = self.sites, self.context.snapshot.problem
        site = sites.site_of(modes)
        starts = starts_of(np.diff(sites.column)[site] * (modes != sites.sound[site]))
        mode = owners(starts)
        within = np.arange(starts[-1]) - starts[mode]
        at = sites.at[modes][mode] + within
        size = np.abs(sites.mean[at]) + np.sqrt(sites.variance[at])
        sizes = from_layout(size, sites.column[site][mode] + within, starts, sites.column[-1])
        errors = product(sizes, self.on_rows)
        std = np.append(np.where(problem.noisy, problem.std, np.inf), np.inf)
        is_wrong = np.abs(errors.data) > _NOTICEABLE * std.take(errors.indices, mode="clip")
        mode = np.where(is_wrong, owners(errors.indptr), -1)
        return from_entries(1.0 * is_wrong, mode, errors.indices, (len(modes), len(problem.std)))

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
        return self._by_mode([[mode.cost for mode in _modes_of(each)] for each in self.offers])

    @cached_property
    def _extra(self) -> Floats:
        return self._by_mode([[mode.extra for mode in _modes_of(each)] for each in self.offers])

    @cached_property
    def _odds(self) -> Floats:
        """The usual odds of each mode. A site that is offered on suspicion also stands for those
        that have not been."""
        first_kind = self.kind[self._first_mode[self._first_site[:-1]] + 1]
        counts, among = np.diff(self._first_site), np.array([offer.among for offer in self.offers])
        alike = np.bincount(first_kind, counts * (among > 0))[first_kind]
        stands_for = np.maximum(among / np.maximum(alike, 1), 1.0).repeat(counts)
        usual = [[np.exp(-mode.cost / 2) for mode in _modes_of(each)] for each in self.offers]
        odds = self._by_mode(usual) * np.isfinite(self._extra)
        return odds * stands_for.repeat(np.diff(self.sites.mode))

    def _by_site(self, name: str) -> Ints:
        return _joined(
            [np.full(len(each.nodes), getattr(each, name)) for each in self.offers], np.int64
        )

    def _by_mode(self, values: Sequence[Sequence[Floats | float]]) -> Floats:
        """Return values that are given by offer and mode, in the order of the table's modes."""
        tables = [np.empty((len(offer.nodes), len(offer.modes) + 1)) for offer in self.offers]
        for table, of_modes in zip(tables, values, strict=True):
            for k, value in enumerate(of_modes):
                table[:, k] = value
        return _joined([table.ravel() for table in tables])

    def _by_column(self, name: str, width: int) -> sp.csr_array:
        matrices = [(getattr(each, name), k) for k, each in enumerate(self.offers)]
        given = [(matrix, k) for matrix, k in matrices if matrix is not None]
        sizes = np.zeros(self.sites.column[-1], np.int64)
        for matrix, k in given:
            first = self.sites.column[self._first_site[k]]
            sizes[first : first + matrix.shape[0]] = np.diff(matrix.indptr)
        data = np.concatenate([np.zeros(0), *(matrix.data for matrix, _ in given)])
        indices = _joined([matrix.indices for matrix, _ in given], np.int64)
        return from_layout(data, indices, starts_of(sizes), width)


def _modes_of(offer: Offer) -> list[Mode]:
    return [offer.sound, *offer.modes]


def _with_sites(offers: Iterator[Offer]) -> tuple[Offer, ...]:
    return tuple(offer for offer in offers if len(offer.nodes) and offer.modes)


def _joined(arrays: list[np.ndarray], dtype: type = float) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *arrays], dtype=dtype)
