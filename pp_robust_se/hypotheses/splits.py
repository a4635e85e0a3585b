"""A busbar that is split: some of its branches have a voltage of their own."""

from collections.abc import Iterator
from itertools import combinations, compress

import numpy as np

from ..arrays import Floats, Mask
from ..errors import listing
from ..priors import PRIORS
from .cuts import cuts_at, is_in_loop
from .hypothesis import Namer, Words
from .offers import SOUND, Context, Mode, Offer, Suspects, padded
from .ratios import LARGER, FreeRatio, buses_at_sides

_MOST_SIDES = 6  # at one bus, whose every subset is a site


class BusSplit(FreeRatio):
    """As a rule, no power passes to the second busbar. Else it has some of the bus's elements."""

    kind = "bus_split"

    def words(self, name: Namer) -> Words:
        station, together = name("bus", self.bus), listing(name(*each) for each in self.branches)
        return Words(
            f"Check the busbars and couplers of {station}",
            f"{together} have a voltage of their own there, {self.mismatch} from the rest",
            f"{station} was split, with {together} on a busbar of their own,",
        )


def offer(context: Context, suspects: Suspects) -> Iterator[Offer]:
    """Each set of branches at a bus is a site, with the columns of a cut."""
    model, network = context.model, context.model.function.network
    buses, sets = buses_at_sides(model).ravel(), []
    for bus in np.unique(buses.reshape(-1, 2)[suspects.new]).tolist():
        sides = np.flatnonzero(buses == bus).tolist() if bus >= 0 else []
        sets += sorted(_sets_of(sides, suspects.now) - _sets_of(sides, suspects.before))
    if not sets or network.phases > 1:
        return
    if not (sets := [*compress(sets, is_in_loop(context, padded(sets)))]):
        return
    table = padded(sets)
    cuts = cuts_at(context, table)

    def split(site: int, fitted: Floats) -> BusSplit:
        bus, size = int(buses[sets[site][0]]), (float(fitted[0]), float(fitted[1]))
        branches = tuple(sorted(model.equipment.of(side // 2) for side in sets[site]))
        return BusSplit(table="bus", element=bus, bus=bus, branches=branches, parameters=size)

    cost, ratio = context.cost + PRIORS.split, np.pad(BusSplit.spreads, (0, 2))
    with_elements = cost + PRIORS.moved_elements
    rarer = with_elements + PRIORS.rarer_form
    yield Offer(
        network.ends.ravel()[table[:, 0]],
        [
            Mode("split", cost, 0.0, cuts.spread, split, cuts.extra),
            Mode("split", with_elements, 0.0, cuts.sound + ratio, split),
            Mode("split", rarer, 0.0, cuts.sound + LARGER * ratio, split),
        ],
        cuts.sound.shape[1],
        on_parameters=cuts.on_parameters,
        watched=cuts.watched,
        sound=SOUND._replace(spread=cuts.sound),
        groups=cuts.groups,
        cuts=cuts.signs,
        among=_MOST_SIDES * network.size,
    )


def _sets_of(sides: list[int], is_suspect: Mask) -> set[tuple[int, ...]]:
    """Return the sets of these branch sides at one bus that may be on a second busbar.

    One suspect side is enough, since a branch that carries little or has no meter may not show.
    A large bus has too many sets. There they are made of the suspect sides, or of one of those and
    any other side. Either busbar may be the second one. One side alone is a `FreeRatio`.
    """
    suspects = [side for side in sides if is_suspect[side // 2]][:_MOST_SIDES]
    chosen = sides if suspects and len(sides) <= _MOST_SIDES else suspects
    sets = {each for size in range(len(chosen)) for each in combinations(chosen, size + 1)}
    sets |= {tuple(sorted({suspect, side})) for suspect in suspects for side in sides}
    sets |= {tuple(side for side in sides if side not in each) for each in sets}
    return {each for each in sets if 1 < len(each) < len(sides)}
