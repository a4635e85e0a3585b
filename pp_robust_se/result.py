"""What `estimate` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from .findings import Finding, Status, summarised
from .report import snapshot
from .report.document import Document, Section

_KEYS = ("success", "num_iterations", "objective_function_value", "time")
_VIOLATION: dict[str, type] = {"element_type": object, "element": int, "quantity": object}
_VIOLATION |= dict.fromkeys(("value", "std", "limit", "probability"), float)
_LOSSES = pd.Index(["p_mw", "p_std_mw"])


def _now() -> str:
    return datetime.now().strftime("%Y-%m-%d %H:%M:%S")


def violation_table(rows: Sequence[tuple] = ()) -> pd.DataFrame:
    cells = zip(*rows, strict=True) if rows else [()] * len(_VIOLATION)
    return pd.DataFrame(
        {
            name: np.array(column, dtype)
            for (name, dtype), column in zip(_VIOLATION.items(), cells, strict=True)
        }
    )


def loss_series(p_mw: float = np.nan, p_std_mw: float = np.nan) -> pd.Series:
    return pd.Series([p_mw, p_std_mw], _LOSSES.copy())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimationResult(dict[str, Any]):
    """True, and equal to True, only if the estimate succeeded. It is also pandapower's dict.

    Attributes:
        status: How the estimate ended.
        message: Why it failed; empty on success.
        num_iterations: The linearisations of the longest stage, which `maximum_iterations` limits.
        objective_function_value: The weighted sum of squares of the kept readings or, without
            refinement, the programme's objective.
        time: When the estimate was made.
        lam: The λ that was used; None for `eps` and for least squares.
        noise_scales: For each measurement type, the real noise as a multiple of the declared
            std_dev; 1 unless it is clearly larger.
        noise_scale: The largest of those.
        threshold: The normalised residual above which a reading counted as bad.
        model_tolerance: The relative standard deviation that was allowed on every impedance.
        bad: The flagged rows of `net.measurement`.
        findings: What else needs attention.
        violations: Each limit of a voltage or loading that is broken with a chance of 1 % or more.
            The algorithms that pandapower runs state no chance, and list what is beyond its limit.
        pseudo_measurements: Those that were used, laid out like `net.measurement`.
        losses: `p_mw` and `p_std_mw`: the losses of all branches together, and their uncertainty.
            They are NaN if a part of the grid has no estimate.
    """

    status: Status
    message: str = ""
    num_iterations: int | None = None
    objective_function_value: float | None = None
    time: str = field(default_factory=_now)
    lam: float | None = None
    noise_scale: float = 1.0
    noise_scales: pd.Series = field(default_factory=pd.Series(dtype=float).copy)
    threshold: float | None = None
    model_tolerance: float = 0.0
    bad: list[Any] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    pseudo_measurements: pd.DataFrame = field(default_factory=pd.DataFrame().copy)
    violations: pd.DataFrame = field(default_factory=violation_table().copy)
    losses: pd.Series = field(default_factory=loss_series().copy)
    _limits: Section | None = None
    _counts: dict[str, int] = field(default_factory=dict)
    _bad_meters: Section | None = None
    _remarks: list[str] = field(default_factory=list)  # for the report, but not worth a warning
    _operating_point: Any = None  # for `base_case`

    def __post_init__(self) -> None:
        self.update({key: getattr(self, key) for key in _KEYS})

    @property
    def success(self) -> bool:
        return self.status is Status.SUCCESS

    def __bool__(self) -> bool:
        return self.success

    def __eq__(self, other: object) -> bool:
        if isinstance(other, int | np.bool_):
            return bool(self.success == other)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __repr__(self) -> str:
        return (
            f"<EstimationResult: {self.status}, {len(self.bad)} bad, {len(self.findings)} findings>"
        )

    def __str__(self) -> str:
        return self._document.text()

    def _repr_html_(self) -> str:
        return self._document.fragment()

    @property
    def _document(self) -> Document:
        findings = summarised(self.findings) + self._remarks
        if not self.success:
            return snapshot.of_failure(self.message, findings)
        sections = (self._limits, self._bad_meters)
        losses = (self.losses.p_mw, self.losses.p_std_mw)
        return snapshot.of_success(self.lam, self._counts, findings, *sections, losses)
