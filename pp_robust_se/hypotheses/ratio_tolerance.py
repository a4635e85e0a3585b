"""Transformers whose ratios are all a little off, as in a model converted from another program.

Most such errors are too slight to be found one by one. Left in the residuals, they would add up to
what looks like a bad reading or an open branch. So the snapshot is also estimated with every ratio
free, and the objective decides between the two.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..bad_data.snapshot import Change, Snapshot
from ..errors import listing
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor
from ..priors import PRIORS
from ..solver.normal_equations import normal_equations
from ..solver.residuals import Fit
from .hypothesis import BranchError, Candidate, Hypothesis, Namer, Words
from .offers import NOT_OFFERED, SOUND, Context, Mode, Offer
from .ratios import ratio_change, ratio_columns
from .screen import Screen

_MOST_NAMED = 5


@dataclass(frozen=True, kw_only=True)
class RatioTolerance(Hypothesis):
    """The ratio of every two-winding transformer is uncertain by about one tap step.

    `furthest` has the transformers whose ratios were fitted furthest from the model's.
    """

    kind, remodels, is_general, can_pass = "ratio_tolerance", True, True, False
    furthest: tuple[int, ...] = field(default=(), compare=False)

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return replace(model, has_loose_ratios=True)

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> "RatioTolerance":
        equipment = snapshot.model.equipment
        fitted, given = (each.model.function.network for each in (snapshot, snapshot.as_read))
        branches = np.flatnonzero((equipment.table == "trafo") & (fitted.strength > 0))
        factors = np.abs(fitted.two_ports[branches] / given.two_ports[branches])
        gaps = np.abs(np.log(factors[:, 0, 0] / factors[:, 1, 1]))
        furthest = equipment.element[branches[np.argsort(-gaps)[:_MOST_NAMED]]]
        return replace(self, furthest=tuple(furthest.tolist()))

    def words(self, name: Namer) -> Words:
        named = listing(name("trafo", each) for each in self.furthest)
        return Words(
            f"Check the rated voltages and taps of all transformers, beginning with {named}",
            "many transformers have a ratio that is a little off",
            "many transformers had a ratio that was a little off",
        )


class SlightRatio(BranchError):
    """One transformer's fitted ratio. Its parameter is the log of a factor on its hv voltage."""

    kind, is_model_error, spreads = "slight_ratio", False, (PRIORS.ratio_tolerance,)

    @property
    def key(self) -> tuple:
        return self.kind, self.table, self.element

    def change(self, snapshot: Snapshot) -> Change:
        branches = self.branches(snapshot)
        ratios = np.tile([self.parameters[0], 0.0, 0.0], (len(branches), 1))
        return ratio_change(snapshot, branches, ratios)

    def edit(self, net: Editor) -> None:
        net.scale(self.table, self.element, "vn_hv_kv", float(np.exp(-self.parameters[0])))

    def words(self, name: Namer) -> None:
        return None


def propose(screen: Screen) -> Iterator[Candidate]:
    """Yield the tolerance, with the sum of what a free ratio would save on each transformer.

    One transformer may well have an error of its own. So none counts for more than such an error
    would cost, and the one that saves most is left out.
    """
    model = screen.model
    branches = np.flatnonzero(model.equipment.table == "trafo")
    if len(branches) < 2 or model.has_loose_ratios or not screen.doubts_model:
        return
    columns = _columns(Context(screen.snapshot, screen.threshold), branches)
    effects = screen.of_parameters(PRIORS.ratio_tolerance * columns)
    b, normal, _ = map(np.ravel, normal_equations(screen.gain, effects, len(branches), screen.pull))
    savings = b**2 / (1 + np.abs(normal)) - np.log1p(np.abs(normal))
    savings = np.minimum(savings, screen.base_penalty)
    tolerance = RatioTolerance(base_penalty=screen.base_penalty)
    yield Candidate(tolerance, float(savings.sum() - savings.max()))


def offer(context: Context) -> Iterator[Offer]:
    """Under the tolerance, each transformer is a site whose one column is always free."""
    model = context.model
    if not model.has_loose_ratios:
        return
    branches = np.flatnonzero(model.equipment.table == "trafo")

    def fitted_ratio(site: int, fitted: Floats) -> SlightRatio:
        table, element = model.equipment.of(branches[site])
        return SlightRatio(table=table, element=element, parameters=(float(fitted[0]),))

    yield Offer(
        model.function.network.ends[branches, 0],
        [Mode(SlightRatio.kind, 0.0, 0.0, PRIORS.ratio_tolerance, fitted_ratio, is_first=True)],
        on_parameters=_columns(context, branches),
        sound=SOUND._replace(extra=NOT_OFFERED),
    )


def _columns(context: Context, branches: Ints) -> sp.csr_array:
    return context.on_parameters(ratio_columns(context, branches[:, None])[0])
