"""The settings of one estimate, checked once."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import OptionError, listing, warn

INITS = ("flat", "results", "slack")
OWN_ALGORITHMS = ("robust", "wls", "wls_with_zero_constraint", "lp")
PANDAPOWER_ALGORITHMS = ("irwls", "opt", "af-wls")
PANDAPOWER_OPTIONS = ("a", "estimator", "opt_method", "with_ortools", "calculate_voltage_angles")

_CHOICES = {
    "algorithm": OWN_ALGORITHMS + PANDAPOWER_ALGORITHMS,
    "weighting": ("balanced", "std_dev", "none"),
    "solver": ("native", "cvxpy"),
}
_OWN_OPTIONS = (
    "bus_power_includes_shunts",
    "allow_partial",
    "pseudo_measurements",
    "model_tolerance",
)
_OF_THE_PROGRAMME = ("weighting", "refine", "threshold", "solver", "mend_model")
_TAKEN_BY = {"a": ("irwls", "opt"), "estimator": ("irwls", "opt"), "opt_method": ("opt",)}
_ESTIMATORS = ("wls", "shgm", "lav", "qc", "ql")
_SWITCHES = ("debug_mode", "refine", "bus_power_includes_shunts", "allow_partial", "mend_model")

Buses = str | Iterable[int] | None


@dataclass(frozen=True)
class Options:
    """See `estimate` for the meaning of each."""

    algorithm: str = "robust"
    tolerance: float = 1e-6
    maximum_iterations: int = 50
    zero_injection: Buses = "aux_bus"
    fuse_buses_with_bb_switch: Buses = "all"
    debug_mode: bool = False
    lam: float | str = "auto"
    eps: float | None = None
    weighting: str = "balanced"
    refine: bool = True
    threshold: float | str = "auto"
    solver: str = "native"
    bus_power_includes_shunts: bool = False
    allow_partial: bool = False
    pseudo_measurements: float | Mapping[str, float] | None = None
    mend_model: bool = True
    model_tolerance: float | str = "auto"
    estimate_taps: bool | Iterable[int] = False
    for_pandapower: dict[str, Any] = field(default_factory=dict)
    is_tracked: bool = False  # whether the model has rows for the last bus powers

    @classmethod
    def names(cls) -> list[str]:
        return [
            entry.name
            for entry in fields(cls)
            if entry.name not in ("for_pandapower", "is_tracked")
        ]

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Options":
        ours = cls.names()
        for name in keywords:
            if name not in ours and name not in PANDAPOWER_OPTIONS:
                close = difflib.get_close_matches(name, [*ours, *PANDAPOWER_OPTIONS], n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(ours)}."
                raise OptionError(f"There is no option {name!r}. {hint}")
        passed_on = {name: keywords.pop(name) for name in PANDAPOWER_OPTIONS if name in keywords}
        return cls(**keywords, for_pandapower=passed_on)

    @property
    def limits(self) -> tuple[float, int]:
        return self.tolerance, int(self.maximum_iterations)

    @property
    def refines(self) -> bool:
        """Whether the state is the refit without the bad readings."""
        return self.algorithm == "robust" and bool(self.refine)

    @property
    def searches(self) -> bool:
        """Whether errors of the devices and of the model are looked for."""
        return self.refines and self.threshold != np.inf

    @property
    def free_taps(self) -> bool | tuple[int, ...]:
        """`estimate_taps`, as it has been checked."""
        taps = self.estimate_taps
        return tuple(taps) if isinstance(taps, Iterable) else bool(taps)

    def warn_of_unused(self) -> None:
        """Warn of the options that were given, and that the algorithm has no use for."""
        takers = {name: _TAKEN_BY[name] for name in self.for_pandapower if name in _TAKEN_BY}
        for name in _OF_THE_PROGRAMME:
            if getattr(self, name) != getattr(Options, name):
                takers[name] = OWN_ALGORITHMS
        if unused := [name for name in takers if self.algorithm not in takers[name]]:
            warn(
                f"algorithm={self.algorithm!r} makes no use of {listing(unused)}. Leave that out, "
                f"or pass algorithm={takers[unused[0]][0]!r}."
            )

    def __post_init__(self) -> None:
        if "estimator" in self.for_pandapower:
            require_choice("estimator", str(self.for_pandapower["estimator"]).lower(), _ESTIMATORS)
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        for name in _SWITCHES:
            if not isinstance(getattr(self, name), Integral | np.bool_):
                raise OptionError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        require_number("tolerance", self.tolerance)
        require_number("maximum_iterations", self.maximum_iterations)
        if self.maximum_iterations % 1:
            raise OptionError(f"maximum_iterations must be whole, not {self.maximum_iterations}.")
        require_number("lam", self.lam, other="auto", infinite=True)
        require_number("threshold", self.threshold, other="auto", infinite=True)
        require_number("model_tolerance", self.model_tolerance, other="auto", zero=True)
        if not isinstance(self.model_tolerance, str) and self.model_tolerance >= 1:
            raise OptionError(
                f"model_tolerance is relative, such as 0.03 for 3 %, not {self.model_tolerance}."
            )
        if self.eps is not None:
            require_number("eps", self.eps, zero=True)
        if (spreads := self.pseudo_measurements) is not None:
            for spread in (
                spreads.values() if isinstance(spreads, Mapping) and spreads else [spreads]
            ):
                require_number("pseudo_measurements", spread)
        if self.eps is not None and self.lam != "auto":
            raise OptionError("Give lam or eps, not both: they are two forms of one programme.")
        if self.algorithm != "robust" and (self.eps is not None or self.lam != "auto"):
            raise OptionError(f"lam and eps need algorithm='robust', not {self.algorithm!r}.")
        if self.algorithm in PANDAPOWER_ALGORITHMS:
            for name in _OWN_OPTIONS:
                if getattr(self, name) not in (None, 0, "auto"):
                    raise OptionError(f"pandapower's {self.algorithm!r} has no option {name}.")

        if not isinstance(self.estimate_taps, bool | np.bool_):
            taps = _indices(self.estimate_taps)
            if taps is None:
                raise OptionError(
                    "estimate_taps must be True, False or a list of indices of net.trafo, "
                    f"not {self.estimate_taps!r}."
                )
            object.__setattr__(self, "estimate_taps", taps)
        if self.estimate_taps and not self.refines:
            raise OptionError("estimate_taps needs algorithm='robust' and refine=True.")

        methods = ("aux_bus", "no_inj_bus", "zero_pwr_bus", "auto")
        zero = _buses("zero_injection", self.zero_injection, methods)
        fuse = _buses("fuse_buses_with_bb_switch", self.fuse_buses_with_bb_switch, ("all",))
        object.__setattr__(self, "zero_injection", "zero_pwr_bus" if zero == "auto" else zero)
        object.__setattr__(self, "fuse_buses_with_bb_switch", fuse)


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_number(
    name: str, value: Any, *, other: str | None = None, zero: bool = False, infinite: bool = False
) -> None:
    """Insist on a finite number above zero, or on what the keywords admit besides."""
    if isinstance(value, str) and value == other:
        return
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (number > 0 or (zero and number == 0)) and (infinite or np.isfinite(number)):
            return
    wanted = (
        ("zero or " if zero else "") + "a positive number" + (f" or {other!r}" if other else "")
    )
    raise OptionError(f"{name} must be {wanted}, not {value!r}.")


def _buses(name: str, value: Any, words: tuple[str, ...]) -> str | tuple[int, ...] | None:
    if value is None or (isinstance(value, str) and value in words):
        return value
    if (buses := _indices(value)) is not None:
        return buses
    raise OptionError(
        f"{name} must be {', '.join(map(repr, words))}, None or bus indices, not {value!r}."
    )


def _indices(value: Any) -> tuple[int, ...] | None:
    """Return the whole numbers that a value lists; None if it is anything else."""
    if not isinstance(value, Iterable) or isinstance(value, str):
        return None
    numbers = list(value)
    are_whole = all(isinstance(k, Real) and not isinstance(k, bool) and k % 1 == 0 for k in numbers)
    return tuple(map(int, numbers)) if are_whole else None


def init_and_options(keywords: dict[str, Any]) -> tuple[str, Options]:
    """Read the keywords of a function that runs only this package's own algorithms."""
    rest = dict(keywords)
    init = rest.pop("init", "flat")
    require_choice("init", init, INITS)
    require_choice("algorithm", rest.get("algorithm", "robust"), OWN_ALGORITHMS)
    return init, Options.from_keywords(**rest)
