"""What one snapshot hands to the next. Real errors last, so the search starts from those it knew.

Everything is told in the net's own terms, since the next snapshot may have other readings or
another model.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data.snapshot import NONE
from ..hypotheses.catalogue import Catalogue
from ..hypotheses.hypothesis import Hypothesis
from .last_powers import LastPowers

_STILL_FITS = 5.0  # standard deviations of its last mode, beyond which a reading takes another
_MANY = 20  # errors
_STILL_OFF = 2.0  # std_dev; with a smaller residual, a reading that was bad starts as sound


class Address(NamedTuple):
    """Where to find the mode of an error in the catalogue of another snapshot.

    Attributes:
        kind, bus: The kind of the mode, and the bus of its site.
        rank: Its position among the modes of that site, which is tried first.
        values: The fitted values of the site.
        suspects: The branches, by table and element, that had to be suspect for it to be offered.
    """

    kind: str
    bus: int
    rank: int
    values: Floats
    suspects: tuple[tuple[str, int], ...]


class Contest(NamedTuple):
    """An error that may take the place of another, and how much higher the objective is with it.

    Attributes:
        misfit: The part that comes from the residuals. It adds up over snapshots.
        price: The rest. An error that lasts pays that only once.
    """

    rival: Hypothesis
    misfit: float
    price: float


class Opinion(NamedTuple):
    """What one snapshot says of one error.

    Attributes:
        saving: How far the error lowers the objective, before its prior cost.
        is_chosen: Whether the likeliest explanation has it.
        explains: The rows of net.measurement that are flagged only because it is not applied.
        address: None for an error that needs another model.
        credit: What the savings of this and the earlier snapshots add up to, within a cap.
    """

    hypothesis: Hypothesis
    saving: float
    is_chosen: bool = False
    contests: tuple[Contest, ...] = ()
    explains: tuple[int, ...] = ()
    address: Address | None = None
    credit: float = 0.0

    @property
    def name(self) -> tuple:
        return self.hypothesis.key, self.hypothesis.form


@dataclass(frozen=True, eq=False)
class Memory:
    """The default is that of an estimator which has seen no snapshot yet.

    Attributes:
        opinions: On the errors that may still be there. Each of those costs less than usual.
        model: The hypotheses that made the last model, such as a switching or a tolerance.
        bad, doubted: The rows of net.measurement that had an error, and those that may have had.
        ranks: Which of its modes each bad row had.
        suspects: The branches that deserved a closer look.
        noise, gross_size: As they were learnt.
        powers: What the buses drew. Only a tracker has these, as its snapshots are close in time.
    """

    opinions: tuple[Opinion, ...] = ()
    model: tuple[Hypothesis, ...] = ()
    bad: Ints = field(default_factory=NONE.copy)
    ranks: Ints = field(default_factory=NONE.copy)
    suspects: tuple[tuple[str, int], ...] = ()
    doubted: Ints = field(default_factory=NONE.copy)
    noise: Floats | None = None
    gross_size: float | None = None
    powers: LastPowers | None = None

    @property
    def is_crowded(self) -> bool:
        """Whether it holds so many errors that some close call changes in every snapshot."""
        return len(self.bad) + len(self.opinions) > _MANY

    def asking(self, opinions: Iterable[Opinion]) -> "Memory":
        """Return a memory that makes the next snapshot give its opinion on these errors too."""
        known = {each.name for each in self.opinions}
        more = (each._replace(is_chosen=False) for each in opinions if each.name not in known)
        return replace(self, opinions=(*self.opinions, *more))

    def only(self, admits: Callable[[Hypothesis], bool]) -> "Memory":
        opinions = tuple(each for each in self.opinions if admits(each.hypothesis))
        return replace(self, opinions=opinions, model=tuple(filter(admits, self.model)))

    def recalled(self, catalogue: Catalogue) -> Catalogue:
        """Return the catalogue in which the remembered errors are offered, and cost less."""
        if not self.opinions and not len(self.doubted):
            return catalogue
        model = catalogue.context.model
        opinions = [(each, each.address) for each in self.opinions if each.address]
        suspects = {branch for _, address in opinions for branch in address.suspects}
        suspects.update(self.suspects if self.is_crowded else ())
        blamed = {branch for each, _ in opinions for branch in each.hypothesis.blamed}
        numbers_of = model.equipment.branches_of_all
        catalogue = catalogue.grown_at(numbers_of(suspects), numbers_of(blamed))
        found = ((_mode_of(catalogue, each.name, address), each) for each, address in opinions)
        remembered = {mode: each.hypothesis for mode, each in found if mode is not None}

        sites, modes = catalogue.sites, np.array([*remembered], np.int64)
        site, kinds = sites.site_of(np.arange(len(sites.cost))), catalogue.kind.max() + 1
        is_alike = np.isin(
            kinds * site + catalogue.kind, kinds * site[modes] + catalogue.kind[modes]
        )
        is_doubted = np.isin(catalogue.position_of_site, self.doubted)[site] & sites.is_error
        lasting = np.flatnonzero(is_alike | is_doubted)
        return replace(catalogue, remembered=remembered, lasting=lasting)

    def first_modes(self, catalogue: Catalogue, modes: Ints, residual: Floats) -> Ints:
        """Return the programme's `modes` with the last errors. It has left this residual.

        The programme does not know the named errors, so it says nothing of the rows close to them.
        """
        if not self.opinions and not len(self.bad):
            return modes
        sites, network = catalogue.sites, catalogue.context.model.function.network
        chosen = {each.name for each in self.opinions if each.is_chosen}
        named = [mode for mode, e in catalogue.remembered.items() if (e.key, e.form) in chosen]
        site, place = sites.site_of(np.array(named, np.int64)), catalogue.places.of_site
        is_near = network.around(np.isin(np.arange(network.size), place[site]), 1)
        is_near = np.append(is_near, False)[place] & (catalogue.row_of_site >= 0)
        is_impossible = np.append(catalogue.context.snapshot.prior.impossible, False)
        is_kept = is_impossible[catalogue.row_of_site]
        modes = np.where(is_near & ~is_kept, sites.sound, modes)
        modes[site] = named

        _, site, own = np.intersect1d(catalogue.position_of_site, self.bad, return_indices=True)
        last = np.minimum(sites.sound[site] + self.ranks[own], sites.mode[site + 1] - 1)
        at, row = sites.at[last], catalogue.row_of_site[site]
        fits = (residual[row] - sites.mean[at]) ** 2 < _STILL_FITS**2 * (1 + sites.variance[at])
        holds = is_near[site] | (fits & (np.abs(residual[row]) > _STILL_OFF))
        holds &= np.isfinite(sites.cost[last]) & ~is_kept[site]
        modes[site[holds]] = last[holds]
        return modes


def address_of(catalogue: Catalogue, mode: int, values: Floats) -> Address:
    """Return the address of a mode, given the fitted values of its site."""
    sites, model = catalogue.sites, catalogue.context.model
    site = int(sites.site_of(mode))
    suspects = tuple(map(model.equipment.of, catalogue.suspects_behind(site)))
    kind, rank = catalogue.kinds[catalogue.kind[mode]], int(mode - sites.mode[site])
    return Address(kind, int(catalogue.bus_of_site[site]), rank, values, suspects)


def _mode_of(catalogue: Catalogue, name: tuple, address: Address) -> int | None:
    """Return the mode that stands for the error with this key and form; None if none does."""
    if address.kind not in catalogue.kinds:
        return None
    sites, kind = catalogue.sites, catalogue.kinds.index(address.kind)
    candidates = [
        (mode - sites.mode[site] != address.rank, mode)
        for site in np.flatnonzero(catalogue.bus_of_site == address.bus).tolist()
        if sites.column[site + 1] - sites.column[site] == len(address.values)
        for mode in range(sites.mode[site], sites.mode[site + 1])
        if catalogue.kind[mode] == kind and sites.cost[mode] < np.inf
    ]
    for _, mode in sorted(candidates):
        error = catalogue.error_of(mode, address.values)
        if error is not None and (error.key, error.form) == name:
            return mode
    return None
