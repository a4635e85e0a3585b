"""What the method may ask of the net that a model was built from. The adapter provides both."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ..arrays import Floats, Ints, Mask, Texts

if TYPE_CHECKING:
    from .metered_network import MeteredNetwork


class Editor(Protocol):
    """Changes a copy of a net."""

    def set(self, table: str, element: int, column: str, value: float) -> None: ...

    def add(self, table: str, element: int, column: str, amount: float) -> None: ...

    def scale(self, table: str, element: int, column: str, factor: float) -> None: ...

    def scale_branch(self, table: str, element: int, part: str, factor: float) -> None:
        """Scale a branch's "length" or "impedance", or a part such as a line's "reactance"."""

    def scale_resistances(self, factor: float) -> None:
        """Scale those of all lines."""

    def enable_tap(self, table: str, element: int) -> None:
        """Give a tap changer a type and a position, if it lacks them."""

    def close(self, table: str, element: int) -> None: ...

    def open(self, table: str, element: int, bus: int | None) -> None:
        """Open a branch or a coupler: at this bus, or else altogether."""

    def add_ratio(self, bus: int, branches: Iterable[tuple[str, int]], ratio: complex) -> None:
        """Move these branches to a new bus, which has this ratio times the voltage of their own."""

    def add_slack(self, bus: int) -> None: ...


@dataclass(frozen=True)
class Links:
    """The branches and couplers between busbars, open ones too. A trafo3w is two, from its hv side.

    Nodes and ends are numbered as in the balanced network.
    """

    table: Texts
    element: Ints
    busbars: Ints  # links × 2, by position in net.bus
    nodes: Ints  # of those busbars; −1 if dead
    ends: Ints  # its branch ends in the network; negative if it has none
    is_closed: Mask
    is_breaker: Mask
    is_usable: Mask  # both its busbars are in service


class Parting(NamedTuple):
    """Any of these `switches` would part a node, and leave these busbars and ends on one side."""

    switches: tuple[int, ...]
    busbars: Ints
    ends: Ints


class SinglePhaseMeters(NamedTuple):
    of_reading: Ints  # by row of net.measurement: the number of its meter, or −1
    first: Ints  # by meter, like all that follow: one of its rows
    recorded: Ints  # its phase; −1 if that is unknown
    present: Ints  # the phase that it is taken to be on

    def by_reading(self, phases: Ints, others: Ints) -> Ints:
        return np.where(self.of_reading >= 0, np.append(phases, 0)[self.of_reading], others)


class Origin(Protocol):
    def name(self, table: str, element: int) -> str:
        """Return an element as a message calls it, such as "line 7 (North)"."""

    def edited(self, edit: Callable[[Editor], None]) -> "MeteredNetwork":
        """Return the model of the same meters on an edited copy of the net."""

    @property
    def single_phase_meters(self) -> SinglePhaseMeters: ...

    def relabelled(self, phases: Ints) -> "MeteredNetwork":
        """Return the model in which the single-phase meters and their loads have these phases."""

    @property
    def has_switchgear(self) -> bool:
        """Whether the net has any switch, or anything that is not energised."""

    @property
    def links(self) -> Links: ...

    @property
    def partings(self) -> list[Parting]: ...

    def bay_switches(self, table: str, element: int, bus: int | None) -> tuple[int, ...]:
        """Return the closed switches that would each open a branch, at this bus or at any end."""

    def coupler_at(self, number: int) -> int:
        """Return the index in net.switch of the coupler that the rows of the model count so."""

    def places_of(self, readings: Mask, kind: int | None = None) -> tuple[Mask, Mask]:
        """Return the busbars, and the links, that these rows of net.measurement stand on."""

    def islands_without_slack(self, busbars: Mask) -> list[int]:
        """Return a generator's bus in each unsupplied island that has one of these busbars."""

    @property
    def by_leg(self) -> "MeteredNetwork | None":
        """The model whose bus powers add up a delta's legs; None if no meter would notice."""

    def would_zeros_do(self, values: Floats) -> bool:
        """Return whether all is observable if the empty buses draw nothing, and only then."""
