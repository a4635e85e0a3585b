"""The one type for anything that can be wrong beyond single readings."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..arrays import Ints
from ..bad_data.causes import GROSS
from ..bad_data.snapshot import Change, Snapshot, combined
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor
from ..solver.residuals import Fit

Namer = Callable[[str, int], str]  # from a table and an index to "line 7 (North)"


class Words(NamedTuple):
    """A hypothesis for people to read.

    Attributes:
        action: What to do about it.
        statement: What one snapshot shows.
        event: What was the case during some snapshots of a series; else the statement serves.
    """

    action: str
    statement: str
    event: str = ""


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    """An error of the meters or of the model, told in the net's own terms.

    It holds no arrays, so the same object serves any snapshot of a series, and any edited net.
    Most are a mode of a site, and make a `change` to a few rows or branches. One that `remodels` is
    too far from any fit for that, and is tested by a new start.

    Attributes:
        kind: That of its finding or its event.
        is_model_error: Whether it has a finding, and `mend_model=False` leaves it out.
        is_of_meters: Whether the readings' own `reason` tells of it, in place of a finding.
        is_applicable: False if it can only be reported.
        is_editable: Whether `edit` corrects a net for other snapshots too.
        is_general: Whether it has no name, and stands in for any error at its place.
        can_pass: False for an error in the data, which cannot come and go along a series.
        cause: What the report says of its bad readings.
        stage: Those that remodel do so in this order.
        spreads: The usual size of each of its `parameters`, of which it may have two.
        base_penalty: −2 log of its prior odds, whatever its size.
        table, element: What a finding is about.
        readings: The positions in net.measurement that it makes wrong.
    """

    kind: ClassVar[str]
    is_model_error: ClassVar[bool] = True
    is_of_meters: ClassVar[bool] = False
    is_applicable: ClassVar[bool] = True
    is_editable: ClassVar[bool] = False
    is_general: ClassVar[bool] = False
    can_pass: ClassVar[bool] = True
    cause: ClassVar[int] = GROSS
    remodels: ClassVar[bool] = False
    stage: ClassVar[int] = 1
    spreads: ClassVar[tuple[float, ...]] = ()

    base_penalty: float = field(default=0.0, compare=False)
    table: str = ""
    element: int = -1
    readings: tuple[int, ...] = ()
    parameters: tuple[float, ...] = ()

    @property
    def key(self) -> tuple:
        """What it is about. Hypotheses with the same key exclude each other."""
        return (self.table, self.element) if self.table else (type(self).__name__, *self.readings)

    @property
    def form(self) -> Hashable:
        """Which of the hypotheses with its key it is, whatever its parameters."""
        return type(self).__name__

    @property
    def penalty(self) -> float:
        """Its term in the objective: the less likely the larger it is."""
        sizes = zip(self.parameters, self.spreads, strict=True)
        return self.base_penalty + sum((size / spread) ** 2 for size, spread in sizes)

    def costing(self, cost: float) -> Self:
        return self._with(base_penalty=cost)

    @property
    def parts(self) -> tuple["Hypothesis", ...]:
        """The errors that it consists of."""
        return (self,)

    @property
    def blamed(self) -> tuple[tuple[str, int], ...]:
        """The branches, by table and element, at whose buses a split might fit instead."""
        return ()

    # What it does to a snapshot

    def change(self, snapshot: Snapshot) -> Change:
        """Return its change to a snapshot as it was read; an empty one if it has no place there."""
        return Change()

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return model

    def on(self, snapshot: Snapshot) -> Change:
        """Return its `change` to any version of a snapshot. It is worked out only once."""
        as_read = snapshot.as_read
        if (change := as_read.memo.get(self)) is None:
            change = as_read.memo[self] = self.change(as_read)
        return change

    def place(self, snapshot: Snapshot) -> Ints:
        """Return the nodes that it touches."""
        change, function = self.on(snapshot), snapshot.model.function
        ends, shunts = function.network.ends[change.branches], snapshot.model.shunts.nodes
        return np.concatenate([function.terminal[change.rows], *ends, *shunts[change.shunts]])

    # Its size

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> Self:
        """Return it with any size that is no parameter, but follows from the state."""
        return self

    def lasting(self, others: Sequence[Self]) -> Self:
        """Return the error with its size over a whole event. `others` has it in each snapshot."""
        return self

    def covers(self, other: "Hypothesis") -> bool:
        """Return whether another error is the same one, put at a place that is just as likely."""
        return False

    def spread_out(self) -> Self:
        """Return the error, worded to name every place that it `covers` and not just one."""
        return self

    # In the net's terms

    def edit(self, net: Editor) -> None:
        """Change a net so that it has this error too."""

    def words(self, name: Namer) -> Words | None:
        """Return it for people to read; None if it is not worth a word."""
        raise NotImplementedError

    @property
    def sizes(self) -> dict[str, float]:
        """The `tap_pos` or the `factor` of its finding."""
        return {}

    def _with(self, **fields: object) -> Self:
        return type(self)(**vars(self) | fields)  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class BranchError(Hypothesis):
    """An error in the admittances of one line or transformer."""

    is_editable = True

    def branches(self, snapshot: Snapshot) -> Ints:
        return snapshot.model.equipment.branches_of(self.table, self.element)


@dataclass(frozen=True, kw_only=True)
class Together(Hypothesis):
    """Errors that have one cause, and so one base penalty. Each has a finding of its own."""

    is_editable = True
    members: tuple[Hypothesis, ...]

    @classmethod
    def of(cls, members: Sequence[Hypothesis], surcharge: float = 0.0) -> Self:
        first, penalty = members[0], members[0].base_penalty + surcharge
        return cls(
            base_penalty=penalty, table=first.table, element=first.element, members=(*members,)
        )

    @property
    def parts(self) -> tuple[Hypothesis, ...]:
        return self.members

    @property
    def form(self) -> Hashable:
        return tuple((each.key, each.form) for each in self.members)

    @property
    def penalty(self) -> float:
        return self.base_penalty + max(each.penalty - each.base_penalty for each in self.members)

    def change(self, snapshot: Snapshot) -> Change:
        changes = [each.on(snapshot) for each in self.members]
        return combined(changes, snapshot.model.function.network)

    def edit(self, net: Editor) -> None:
        for each in self.members:
            each.edit(net)

    def words(self, name: Namer) -> Words:
        said = (each.words(name) or () for each in self.members)
        return Words(*(", and ".join(dict.fromkeys(part)) for part in zip(*said, strict=True)))

    @property
    def sizes(self) -> dict[str, float]:
        return self.members[0].sizes


class Candidate(NamedTuple):
    """A hypothesis that remodels, and how far it may lower the objective before its penalty.

    The saving is inf where no tangent can tell.
    """

    hypothesis: Hypothesis
    saving: float
