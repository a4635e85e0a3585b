"""The sites of one snapshot: how they grow at suspect branches, and what their modes cost."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import erfc

from ..arrays import Floats, Ints, Mask, totals
from ..priors import PRIORS
from ..solver.sparse import from_entries, from_layout, owners, product, stacked, starts_of
from .cuts import surcharges
from .families import Families
from .hypothesis import Hypothesis
from .offer_table import OfferTable, modes_of
from .offers import Context, Offer, Suspects
from .rates import Rates
from .readings import cost_of_one

_SHOWS = 3.5  # the normalised residual from which an error is found, as a rule
_SHOWING = 0.6  # the share of the errors of a device or of the network that do show
_LEAST_SHOWING = 0.15  # so an error that is found stands for about six hidden ones at most
_FEW_BLAMED, _MOST_BLAMED = 30, 0.02  # splits are offered for so many branches, or for this share
_NOTICEABLE = 2.0  # std_dev; a smaller error does not make a reading wrong


@dataclass(frozen=True, eq=False)
class Catalogue(OfferTable):
    """Sites keep their numbers, and so do modes, when the catalogue grows or its context changes.

    Attributes:
        suspects, blamed: The branches that have been suspect so far, and those among them at
            whose buses splits have been offered.
        remembered: The errors that earlier snapshots have shown, by their modes.
        lasting: The modes that cost less for that reason.
    """

    families: Families
    suspects: Mask
    blamed: Mask
    remembered: dict[int, Hypothesis] = field(default_factory=dict)
    lasting: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, context: Context, families: Families) -> "Catalogue":
        offers = (each for family in families.everywhere for each in family(context))
        nothing = np.zeros(len(context.model.function.network.ends), bool)
        return cls(context, _with_sites(offers), (), families, nothing, nothing)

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
        """Return the branches at whose buses a split might replace an error among these modes.

        A split blames only its own few branches. Where very many are blamed, something else is
        wrong, and all the splits at their buses would make each pass a hundred times as slow.
        """
        if not len(named := modes[self.has_name[modes]]):
            return named
        mean, variance = self.sites.priors(modes)
        values = mean + np.sqrt(variance)
        with np.errstate(all="ignore"):  # the sizes are not fitted yet, and any will do
            errors = [self.hypothesis(mode, values) for mode in named]
        blamed = (each for error in errors if error for each in error.blamed)
        branches = self.context.model.equipment.branches_of_all(blamed)
        most = max(_FEW_BLAMED, _MOST_BLAMED * len(self.blamed))
        return branches if len(branches) <= most else branches[:0]

    def grown_at(self, suspects: Ints, blamed: Ints) -> "Catalogue":
        """Return the catalogue with the further offers at these suspect and blamed branches."""
        is_suspect, is_blamed = self.suspects.copy(), self.blamed.copy()
        is_suspect[suspects] = is_suspect[blamed] = is_blamed[blamed] = True
        levels = (
            (self.families.on_suspicion, Suspects(is_suspect, self.suspects)),
            (self.families.on_blame, Suspects(is_blamed, self.blamed)),
        )
        due = [(family, at) for families, at in levels if len(at.new) for family in families]
        if not due:
            return self
        more = (each for family, at in due for each in family(self.context, at))
        offers = self.on_suspicion + _with_sites(more)
        return replace(self, on_suspicion=offers, suspects=is_suspect, blamed=is_blamed)

    def suspects_behind(self, site: int) -> Ints:
        """Return the suspect branches at a site's node, if the site was offered on suspicion."""
        if site < self._first_site[len(self.everywhere)]:
            return np.zeros(0, np.int64)
        suspects = np.flatnonzero(self.suspects)
        ends = self.context.model.function.network.ends[suspects]
        return suspects[(ends == self.places.of_site[site]).any(axis=1)]

    def modes_at(self, branches: Ints, kind: str) -> Ints:
        """Return the first mode of this kind at each of these branches that has one."""
        if kind not in self.kinds:
            return branches[:0]
        modes = np.flatnonzero((self.kind == self.kinds.index(kind)) & np.isfinite(self._extra))
        branch, first = np.unique(self._by_site("branches")[self.sites.site_of(modes)], True)
        return modes[first[np.isin(branch, branches)]]

    # Rates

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
    def _odds(self) -> Floats:
        """The usual odds of each mode. A site that is offered on suspicion also stands for those
        that have not been."""
        first_kind = self.kind[self._first_mode[self._first_site[:-1]] + 1]
        counts, among = np.diff(self._first_site), np.array([offer.among for offer in self.offers])
        alike = np.bincount(first_kind, counts * (among > 0))[first_kind]
        stands_for = np.maximum(among / np.maximum(alike, 1), 1.0).repeat(counts)
        usual = [[np.exp(-mode.cost / 2) for mode in modes_of(each)] for each in self.offers]
        odds = self._by_mode(usual) * np.isfinite(self._extra)
        return odds * stands_for.repeat(np.diff(self.sites.mode))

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

    # Readings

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


def _with_sites(offers: Iterator[Offer]) -> tuple[Offer, ...]:
    return tuple(offer for offer in offers if len(offer.nodes) and offer.modes)
