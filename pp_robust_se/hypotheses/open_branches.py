"""A branch of a loop that is really open, at one end or at both."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Mask
from ..bad_data.snapshot import Change, Snapshot
from ..errors import listing
from ..model.origin import Editor
from ..model.parameters import OfBranch
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.sparse import rows_of, stacked
from .cuts import cuts_at, is_in_loop
from .hypothesis import BranchError, Namer, Words
from .offers import SOUND, Context, Mode, Offer, Suspects, where_offered
from .ratios import buses_at_sides


@dataclass(frozen=True, kw_only=True)
class OpenBranch(BranchError):
    """A branch is open: at this `bus`, or else at both ends. Any of its `switches` may be open."""

    kind = "really_open"
    bus: int | None = None
    switches: tuple[int, ...] = field(default=(), compare=False)

    @property
    def blamed(self) -> tuple[tuple[str, int], ...]:
        return ((self.table, self.element),)

    def change(self, snapshot: Snapshot) -> Change:
        branches, model = self.branches(snapshot), snapshot.model
        if self.bus is not None:
            branches = branches[(model.equipment.buses[branches] == self.bus).any(axis=1)]
        closed = model.function.network.admittance[branches]
        admittance = np.zeros_like(closed)
        if self.bus is not None and self.table != "trafo3w" and len(branches):
            side = int(model.equipment.buses[branches[0], 1] == self.bus)
            admittance[:, 1 - side, 1 - side] = idling(closed, side)
        return Change(branches=branches, admittance=admittance)

    def edit(self, net: Editor) -> None:
        net.open(self.table, self.element, self.bus)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        state = "open" if self.bus is None else f"open at {name('bus', self.bus)}"
        statement = f"{subject} is closed in the model, but the readings fit it {state}"
        if switches := listing(name("switch", each) for each in self.switches):
            in_bays = f" (see {switches}; the voltages between those depend on which is open)"
            statement += f", or else {switches}" if self.table == "switch" else in_bays
        return Words(f"Open {subject}", statement, f"{subject} was {state}")


def offer(context: Context, suspects: Suspects) -> Iterator[Offer]:
    """A branch has the columns of a cut at each side, and one for the loss of its charging."""
    model, network = context.model, context.model.function.network
    branches = suspects.new[buses_at_sides(model)[suspects.new].max(axis=1) >= 0]
    branches = branches[~carries_power(context.snapshot, context.snapshot.readings)[branches]]
    if network.phases > 1:  # a delta winding has no flow of its own on each phase
        branches = branches[model.equipment.table[branches] == "line"]
    if not len(branches) or not (in_loop := is_in_loop(context, 2 * branches[:, None])).any():
        return
    branches = branches[in_loop]
    table, buses = model.equipment.table[branches], model.equipment.buses[branches]
    cuts = cuts_at(context, (2 * branches[:, None] + [0, 1]).reshape(-1, 1))

    def opened(side: int | None, site: int, _: Floats) -> OpenBranch:
        table, element = model.equipment.of(branches[site])
        bus = None if side is None else int(buses[site, side])
        switches = model.origin.bay_switches(table, element, bus)
        return OpenBranch(table=table, element=element, bus=bus, switches=switches)

    def spreads(side: int | None) -> Floats:
        is_cut = (np.arange(len(cuts.sound)) % 2 == side)[:, None]
        of_cuts = np.where(is_cut, cuts.spread, cuts.sound).reshape(len(branches), -1)
        return np.pad(of_cuts, ((0, 0), (0, 1)))

    cost, extra = context.cost + PRIORS.switch_or_tap, cuts.extra.reshape(-1, 2)
    width, is_winding = spreads(None).shape[1], table == "trafo3w"
    lost = 1.0 * (np.arange(width) == width - 1)
    at_both = where_offered(~is_winding, extra[:, 0])
    modes = [Mode("open", cost, lost, spreads(0), partial(opened, None), at_both)]
    for side in (0, 1) if network.phases == 1 else ():
        at_one = extra[:, side] + np.where(is_winding, 0.0, PRIORS.rarer_form)
        at_one = where_offered(buses[:, side] >= 0, at_one)
        modes += [Mode("open", cost, 0.0, spreads(side), partial(opened, side), at_one)]

    charging = context.on_parameters(context.parameters.of_branch(branches, OfBranch.LOST_CHARGING))
    unwatched = sp.csr_array((len(branches), cuts.watched.shape[1]), dtype=complex)
    of_cuts = np.arange(cuts.watched.shape[0])
    order = np.column_stack(
        [of_cuts.reshape(-1, width - 1), len(of_cuts) + np.arange(len(branches))]
    )
    yield Offer(
        network.ends[branches, 0],
        modes,
        width,
        on_parameters=rows_of(stacked([cuts.on_parameters, charging]), order.ravel()),
        watched=rows_of(stacked([cuts.watched, unwatched]), order.ravel()),
        sound=SOUND._replace(spread=spreads(None)),
        groups=cuts.groups[::2],
        cuts=rows_of(cuts.signs, 2 * np.arange(len(branches))),
        among=len(network.ends),
    )


def carries_power(snapshot: Snapshot, doubted: Mask) -> Mask:
    """Return the branches whose own meters rule out that they are open."""
    model, problem = snapshot.model, snapshot.problem
    network = model.function.network
    admittance, branch = network.two_ports, model.incidence.flow_end // network.width
    rows = np.flatnonzero(problem.active & (branch >= 0) & ~model.function.reads[Kind.IA])
    charging, branch = 1.5 * np.abs(idling(admittance, 1)), branch[rows]
    is_live = np.abs(problem.values[rows]) > 5 * problem.std[rows] + charging[branch]
    votes = (2.0 - doubted[rows]) * is_live  # one doubted meter may be bad
    return np.bincount(branch, votes, len(admittance)) > 1


def idling(admittance: Complexes, side: int) -> Complexes:
    """Return what two-ports that are open at this side draw at the other, such as charging."""
    far = admittance[:, side, side]
    through = admittance[:, 0, 1] * admittance[:, 1, 0] / np.where(far == 0, 1, far)
    return admittance[:, 1 - side, 1 - side] - through
