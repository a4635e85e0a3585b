"""What one snapshot says for and against faults: its own findings, and those of others."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..adapter.net_estimate import NetEstimate
from ..arrays import Complexes, Floats
from ..faults import taps
from ..faults.causes import STALE, SWAPPED, WRONG_PHASE
from ..faults.choices import Choice
from ..faults.devices import WrongRatio
from ..faults.fault import Fault
from ..faults.screen import Screen
from ..faults.taps import WrongTap
from ..findings import ModelError
from ..settings import SETTINGS
from ..solver.sparse import stacked
from .corrections import Correction, corrected
from .hypotheses import Hypothesis

BEYOND_DOUBT = 1e3  # the saving of a convention or a reference, which only a snapshot can judge


class Evidence:
    """That of one successful estimate."""

    def __init__(self, estimate: NetEstimate) -> None:
        self.estimate = estimate = estimate.mended or estimate
        self.solution, self.model = estimate.solution, estimate.solution.model
        self.price = estimate.solution.explanation.flag_price

    def found(self) -> Iterator[Hypothesis]:
        """All that were tried, wherever more than a flag came into question."""
        tried = [
            own
            for contest, choice in enumerate(self.solution.diagnosis.choices)
            if choice.options[0] or any(t and t.fault.is_of_model for t in choice.options)
            for own in self._of_choice(choice, contest)
        ]
        sites = {own.site for own in tried if own.is_named}
        hints = [own for own in self._hints() if own.site not in sites]
        sites = {own.site for own in hints}
        for own in [own for own in tried if own.site not in sites] + hints:
            is_weak = not own.is_sure and own.is_testable
            effects = self._effects_of(own, self._with_flags_alone) if is_weak else None
            yield own if effects is None else self._beside_meter(own, effects)
        for error in self.estimate.errors:
            if error.saving is not None:
                yield self._of_switching(error, error.saving)
            elif error.edit is None:
                yield Hypothesis(BEYOND_DOUBT, 0.0, 0.0, True, not error.others, error=error)

    def on(self, others: Sequence[Hypothesis]) -> Iterator[Hypothesis]:
        """The linear test of faults that other snapshots have found."""
        screen = self._with_flags_alone
        tests = [(own, e) for own in others if (e := self._effects_of(own, screen)) is not None]
        savings = _savings(screen, [effects for _, effects in tests])
        for (other, effects), saving in zip(tests, savings.tolist(), strict=True):
            own = replace(
                other,
                saving=max(saving, -self.price),  # flags would take the rest
                lead=min(saving, other.price - SETTINGS.ambiguous_within),  # or it had been named
                is_named=False,
                is_sure=False,
                is_hint=False,
                explains=(),
                contest=-1,
            )
            yield self._beside_meter(own, effects)

    def _hints(self) -> Iterator[Hypothesis]:
        if not self.estimate.options.refines or not np.isfinite(self.price):
            return
        solution, searched = self.solution, self.solution.with_flags_alone
        like = searched.screen if searched else None
        screen = Screen(solution.snapshot, solution.evidence, like=like)
        for nominee in taps.hints(screen, self.price):
            own = Hypothesis(0.0, nominee.fault.price, 0.0, is_hint=True)
            forms = [*self._forms_of(own, nominee.fault)]
            savings = _savings(screen, [self._effects_of(form, screen) for form in forms])
            for form, saving in (
                zip(forms, savings.tolist(), strict=True) if savings.max() > 0 else ()
            ):
                yield replace(form, saving=max(saving, -self.price), lead=saving)

    def _of_choice(self, choice: Choice, contest: int) -> Iterator[Hypothesis]:
        """A stale substation is left out: in a series, its values show whether they stand. A wrong
        phase is among the estimate's errors."""
        trials = [*filter(None, choice.options), *choice.beaten]
        best = max(0.0, *(trial.saving - trial.fault.price for trial in trials))
        for k, trial in enumerate(trials):
            fault, is_named = trial.fault, k < len(trials) - len(choice.beaten)
            if fault.cause in (STALE, WRONG_PHASE):
                continue
            own = Hypothesis(
                saving=max(trial.saving, -self.price),
                price=fault.price,
                lead=trial.saving - best,
                is_named=is_named,
                is_sure=is_named and len(choice.options) == 1,
                error=fault.as_model_error(self.solution.x) if fault.is_of_model else None,
                cause=fault.cause,
                rows=tuple(self.model.source[fault.rows].tolist()),
                explains=tuple(self.model.source[trial.cleared].tolist()),
                factor=fault.factor(self.solution.evidence)
                if isinstance(fault, WrongRatio)
                else None,
                contest=contest,
            )
            yield from self._of_branches(own, fault) if own.error and is_named else [own]

    def _forms_of(self, own: Hypothesis, fault: Fault) -> Iterator[Hypothesis]:
        """With the tap positions next to it, between which the series may have to choose."""
        branches = self.model.equipment.branches_of(*self.model.equipment.of(fault.branches[0]))
        for form in (fault, *(fault.variants() if isinstance(fault, WrongTap) else ())):
            two_ports = self.solution.snapshot.as_read.model.function.network.admittance[branches]
            two_ports[np.searchsorted(branches, form.branches)] = form.admittance
            error = form.as_model_error(self.solution.x)
            yield replace(own, price=form.price, error=error, two_ports=two_ports)

    def _of_branches(self, own: Hypothesis, fault: Fault) -> Iterator[Hypothesis]:
        forms = [*self._forms_of(own, fault)]
        yield forms[0]
        if len(forms) > 1:
            screen = self.solution.explanation.screen
            savings = _savings(screen, [self._effects_of(form, screen) for form in forms])
            for other, change in zip(forms[1:], (savings[1:] - savings[0]).tolist(), strict=True):
                saving, lead = max(own.saving + change, -self.price), own.lead + change
                yield replace(other, saving=saving, lead=lead, is_named=False, is_sure=False)

    def _of_switching(self, error: ModelError, saving: float) -> Hypothesis:
        price, explains = self.price + SETTINGS.open_price, tuple(error.explains)
        own = Hypothesis(
            saving, price, saving, True, not error.others, error=error, explains=explains
        )
        if own.is_sure or not explains:
            return own
        devices = self.estimate.readings.devices[list(explains)]
        flags = int(np.sum(devices == devices[0]))
        return replace(own, meter=explains[0], over_meter=saving - flags * (self.price - 1))

    @property
    def _with_flags_alone(self) -> Screen:
        return (self.solution.with_flags_alone or self.solution.explanation).screen

    def _effects_of(self, fault: Hypothesis, screen: Screen) -> sp.csr_array | None:
        """None where its branches or its readings are not in use."""
        model, readings = screen.model, self.estimate.readings
        if fault.error is not None and fault.two_ports is not None:
            branches = model.equipment.branches_of(fault.error.element_type, fault.error.element)
            if len(branches) != len(fault.two_ports):
                return None
            present = model.function.network.admittance[branches]
            change: Complexes = fault.two_ports - present
            if fault.error.kind in ("tap_position", "phase_shift"):
                change = taps.tangent_to(fault.two_ports, present)
            return screen.of_admittances(branches[None], change[None])
        if fault.factor:
            right = readings.value / fault.factor
        else:
            right = corrected(readings.value, readings, [Correction(fault.cause, fault.rows)])[0]
        rows = np.flatnonzero(np.isin(model.source, fault.rows))
        errors = (readings.value - right)[model.source[rows]] * model.meters.per_unit[rows]
        if not len(rows) or not screen.fit.problem.active[rows].all() or np.isnan(errors).any():
            return None
        return screen.of_readings(rows[None], errors[None])

    def _beside_meter(self, own: Hypothesis, effects: sp.csr_array) -> Hypothesis:
        """One wrong device can pass for another fault for as long as the series lasts."""
        screen, source = self._with_flags_alone, self.model.source
        gain, fit, devices = screen.gain, screen.fit, self.estimate.readings.devices[source]
        variance = (1 - gain.weights * gain.row_variances).clip(SETTINGS.least_variance)
        shown = gain.weights * gain.unexplained(effects.toarray()[0]) ** 2 / variance
        shown = (shown * screen.snapshot.readings)[: len(source)]
        if own.cause != SWAPPED:
            shown[np.isin(source, own.rows)] = 0.0
        rows = np.flatnonzero(devices == devices[shown.argmax()])
        costs = np.minimum((fit.normalised[rows] / fit.noise_scale) ** 2, screen.prices[rows])
        lead = own.saving - float(np.sum((costs - 1).clip(0.0)))
        if own.error is None:
            own = replace(own, over_one_row=_lead_over_one_row(screen, effects))
        return replace(own, meter=int(source[shown.argmax()]), over_meter=lead)


def _lead_over_one_row(screen: Screen, effects: sp.csr_array) -> float:
    """One wrong reading can pass for a fault of its whole device."""
    each = screen.of_groups(np.arange(effects.nnz), effects.indices, effects.data, effects.nnz)
    savings = _savings(screen, [effects, each])
    return float(savings[0] - savings[1:].max())


def _savings(screen: Screen, effects: list[sp.csr_array | None]) -> Floats:
    """2b − N for each."""
    if not effects:
        return np.zeros(0)
    b, normal = screen.normal_equations(stacked(effects))
    return 2 * b - normal
