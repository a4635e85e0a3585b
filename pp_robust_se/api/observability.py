"""`observability`: what the meters of a net can see, before any estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..adapter.internals import Net
from ..adapter.observability import analyse
from ..adapter.stations import places_in
from ..errors import WARNING_FILTERS
from ..options import Buses, Options
from ..report.document import Document
from ..report.metering import of_observability


@dataclass(frozen=True, eq=False)
class Observability:
    """True only if the whole grid is observable.

    Attributes:
        unobservable_buses: The energised buses whose voltage the readings do not determine.
        islands: Sets of buses between which all flows are known, largest first.
        critical: The rows of `net.measurement` that no other reading checks.
        suggested_measurements: Meters that would make the grid observable, as further rows for
            `net.measurement`. Their value is NaN.
    """

    unobservable_buses: list[int]
    islands: list[list[int]]
    critical: list[Any]
    suggested_measurements: pd.DataFrame
    _document: Document = field(default_factory=lambda: Document("", ""))

    @property
    def observable(self) -> bool:
        return not self.unobservable_buses

    def __bool__(self) -> bool:
        return self.observable

    def __str__(self) -> str:
        return self._document.text()

    def _repr_html_(self) -> str:
        return self._document.fragment()

    def __repr__(self) -> str:
        return (
            f"<Observability: {len(self.unobservable_buses)} unobservable buses, "
            f"{len(self.islands)} islands, {len(self.critical)} critical readings, "
            f"{len(self.suggested_measurements)} suggested>"
        )


def observability(
    net: Net,
    zero_injection: Buses = "aux_bus",
    *,
    bus_power_includes_shunts: bool = False,
    pseudo_measurements: float | Mapping[str, float] | None = None,
) -> Observability:
    """Analyse the rank of the Jacobian at no load. The options are those of `estimate`.

    Readings that `estimate` would skip do not count. The net is not changed.

    Returns:
        A result that is true if the whole grid is observable. Otherwise it names the buses that are
        not, and meters to add.

    Example:
        print(observability(net, "no_inj_bus").suggested_measurements)
    """
    options = Options(
        zero_injection=zero_injection,
        bus_power_includes_shunts=bus_power_includes_shunts,
        pseudo_measurements=pseudo_measurements,
    )
    with WARNING_FILTERS:
        found, readings = analyse(net, options)
        unobservable, islands = found[:2]
        document = of_observability(
            unobservable,
            len(islands),
            found.critical,
            found.suggested_measurements,
            places_in(net, readings),
        )
    return Observability(*found, document)
