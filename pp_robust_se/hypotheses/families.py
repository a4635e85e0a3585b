"""Every kind of error. To add one, write its file and list its `offer` here."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from . import (
    conventions,
    devices,
    exactness,
    free_taps,
    impedances,
    injections,
    jumps,
    labels,
    open_branches,
    phases,
    ratio_tolerance,
    ratios,
    readings,
    references,
    shunts,
    splits,
    stations,
    supply,
    switches,
    taps,
    units,
)
from .hypothesis import Candidate
from .offers import Context, Offer, Suspects
from .screen import Screen


class Families(NamedTuple):
    """The errors that an estimate looks for.

    Attributes:
        everywhere: Their sites are offered in the whole grid.
        on_suspicion: Their sites take longer to make, or are many. They are offered only at the
            branches where the search finds that a general error fits.
        other_models: No tangent reaches these. Each is proposed as another start, and the estimate
            from that start competes by its objective.
        on_blame: Their sites are very many. They are offered only at the branches that an error
            has `blamed`, such as one with a free angle.
    """

    everywhere: tuple[Callable[[Context], Iterator[Offer]], ...]
    on_suspicion: tuple[Callable[[Context, Suspects], Iterator[Offer]], ...] = ()
    other_models: tuple[Callable[[Screen], Iterator[Candidate]], ...] = ()
    on_blame: tuple[Callable[[Context, Suspects], Iterator[Offer]], ...] = ()


READINGS = Families(
    (readings.offer, readings.offer_forecasts, jumps.offer, free_taps.offer, ratio_tolerance.offer)
)
METERS = Families(
    (
        *READINGS.everywhere,
        devices.offer,
        devices.offer_dead,
        devices.offer_swaps,
        stations.offer,
        stations.offer_clocks,
    )
)
# These have no name, and stand in for any other error of the network.
GENERAL = ratios.offer, ratios.offer_parallel, injections.offer
CONVENTIONS = (units.propose, conventions.propose, references.propose, exactness.propose)
EVERYTHING = Families(
    everywhere=(
        *METERS.everywhere,
        *GENERAL,
        impedances.offer,
        impedances.offer_warm_lines,
        shunts.offer,
        phases.offer,
        references.offer,
        switches.offer_couplers,
        switches.offer_open_links,
    ),
    on_suspicion=(
        taps.offer,
        taps.offer_ignored,
        taps.offer_shifts,
        impedances.offer_parts,
        open_branches.offer,
    ),
    other_models=(
        *CONVENTIONS,
        conventions.propose_legs,
        labels.propose,
        supply.propose_live_parts,
        supply.propose_dead_parts,
        ratio_tolerance.propose,
    ),
    on_blame=(splits.offer,),
)
