"""A calibration from the top: linearise the snapshots, fit what they share, and repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..adapter.geometry import bus_graph
from ..arrays import Floats, Ints
from ..errors import WARNING_FILTERS, GridError, MeasurementError
from ..priors import PRIORS
from ..series.episodes import Episode
from ..series.recording import Job, Recording
from .effects import SoFar, effects_of, sums_of
from .equations import Equations
from .lasting_errors import LastingErrors
from .real_noise import RealNoise
from .regions import regions_of
from .unknowns import Unknowns

_SAMPLE_SIZE = 24  # snapshots, from which N follows to within a third
_SAMPLE_ROUNDS = 4  # a limit; a factor of 2 on an impedance takes three
_WHOLE_ROUNDS = 6  # a limit; a meter with 5 times its noise takes four
_ROUGH_ENOUGH = 10.0  # times the gain that noise gives; the next step is then linear
STAGE = "calibration"


class Pool:
    """The snapshots at `times`, under the `known` episodes."""

    def __init__(self, recording: Recording, times: list[int], known: list[Episode]) -> None:
        self.recording, self.times, self.known = recording, times, known
        with WARNING_FILTERS:
            self.unknowns = Unknowns.of(recording.net, recording.readings)
            self.regions = regions_of(
                bus_graph(recording.net), self.unknowns.buses, self.unknowns.meters
            )
        self.errors = LastingErrors(self.unknowns, recording.options.model_tolerance)
        self.noise = RealNoise(self.unknowns.meters)
        self.tracks: dict[int, Floats] = {}  # by chosen parameter: what each snapshot makes of it
        self.flags: dict[int, Ints] = {}  # by time: the readings that are flagged, as calibrated

    def run(self, has_large_errors: bool) -> tuple[Equations, bool]:
        """The last equations, and whether they have settled.

        The first rounds see only a small sample, which is enough to remove the large errors. Until
        then those would pass for noise.
        """
        if len(self.regions) > 1 and not has_large_errors and not self.errors.is_given:
            self.errors.tolerance = 0.0  # on so large a grid, one would have shown in the series
        for _ in range(_SAMPLE_ROUNDS * has_large_errors):
            if self._fit(self._linearise(whole=False), is_final=False):
                break
        for _ in range(_WHOLE_ROUNDS):
            equations = self._linearise(whole=True)
            is_settled = self._fit(equations, is_final=True)
            if is_settled and self.errors.is_chosen.sum() <= 2 * len(self.tracks):
                break
        return equations, is_settled

    def _fit(self, equations: Equations, is_final: bool) -> bool:
        """Block Gauss-Seidel: each region sees what those before it have changed."""
        b, gained = equations.b.copy(), 0.0
        if is_final:
            self.noise.start_round(equations)
        for region in self.regions:
            quantities = self.unknowns.quantities_of(region.subjects)
            is_spared = len(self.regions) > 1 and not self.errors.any_in(region)
            sampled = equations.sparing(quantities) if is_spared else equations
            normal, squared_products = sampled.block(region.subjects, quantities)
            step = np.zeros(len(b))
            step[quantities] = self.errors.fit(region, normal, b[quantities])
            if len(self.regions) > 1:
                b -= equations.times(step) if step.any() else 0.0
            elif self.errors.learn_tolerance(is_final):
                # N is at hand, so this needs no further round.
                step += self.errors.fit(region, normal, b - normal @ step)
            gained += float(step[quantities] @ normal @ step[quantities])
            if is_final:
                self.noise.fit(region, squared_products, equations)
        has_moved = self.errors.learn_tolerance(is_final) or (is_final and self.noise.has_moved)
        # Noise alone gives 1 for each parameter in use.
        usual = PRIORS.least_cost + int(np.count_nonzero(self.errors.variances))
        return not has_moved and gained < usual * (1 if is_final else _ROUGH_ENOUGH)

    def _linearise(self, whole: bool) -> Equations:
        recording, job_at = self._as_calibrated()
        chosen = _sample_of(self.times, _SAMPLE_SIZE // (1 if whole else 2))
        errors, watched = self.errors, np.flatnonzero(self.errors.is_chosen)
        moves = self.unknowns.moves[watched]
        pulls = np.full((len(recording.times), len(watched)), np.nan)
        sample = []
        for time, effects in recording.run(effects_of, chosen, job_at, STAGE, here=True):
            if effects and not isinstance(effects, GridError):
                sample.append(effects)
                pulls[time] = moves @ effects.sums.b
                self.flags[time] = np.flatnonzero(effects.sums.flagged)
        if not sample:
            raise MeasurementError(
                "The series cannot be calibrated, as its snapshots do not converge without their "
                "errors corrected. See the events of estimate_series, and repair those first."
            )
        sums, count = sum((snapshot.sums for snapshot in sample[1:]), sample[0].sums), len(sample)
        others = np.setdiff1d(self.times, chosen).tolist() if whole else []
        for time, found in recording.run(sums_of, others, job_at, STAGE):
            if found and not isinstance(found, GridError):
                sums, count, pulls[time] = sums + found, count + 1, moves @ found.b
                self.flags[time] = np.flatnonzero(found.flagged)
        equations = Equations(sample, sums, count)
        # With the other parameters held, a snapshot would move each by its pull over its N.
        normal = np.mean([each.diagonal(moves) for each in sample[:: -(-len(sample) // 4)]], axis=0)
        steps = (pulls - np.nanmean(pulls, axis=0)) / np.maximum(normal, 1e-300)
        self.tracks = dict(zip(watched.tolist(), (errors.values[watched] + steps).T, strict=True))
        return equations

    def _as_calibrated(self) -> tuple[Recording, Callable[[int], Job]]:
        recording, elements = self.recording, self.unknowns.elements
        offset, gain, log_factor = self.errors.within_limits()
        std = recording.readings.std * np.sqrt(self.noise.ratios)

        def job_at(time: int) -> Job:
            known = [e.hypothesis for e in self.known if e.start <= time < e.stop]
            errors = tuple(each for each in known if each.is_editable)
            return Job(errors, SoFar(offset, gain, elements, known))

        with WARNING_FILTERS:
            factors = pd.Series(np.exp(log_factor), elements)
        options = replace(recording.options, model_tolerance=0.0)
        readings = replace(recording.readings, std=std)
        return replace(recording, readings=readings, options=options, factors=factors), job_at


def _sample_of(times: list[int], size: int) -> list[int]:
    """One from each of several equal spans, at random so that no daily cycle is in step with it."""
    random = np.random.default_rng(0)
    spans = np.array_split(times, min(len(times), size))
    return [int(random.choice(span)) for span in spans]
