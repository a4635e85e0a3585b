"""A calibration's tables. What the data leave in doubt stays as it was, with a remark."""

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Texts
from ..errors import listing
from ..hypotheses.devices import MeterError
from ..model.quantities import Kind
from ..priors import PRIORS
from ..series.episodes import Episode
from .equations import Equations
from .lasting_errors import VAGUE_IMPEDANCE
from .pooling import Pool
from .unknowns import Sort
from .validation import doubts


class Tables:
    def __init__(self, pool: Pool, equations: Equations, is_settled: bool) -> None:
        sums = equations.sums
        self.pool, self.sums, self.unknowns = pool, sums, pool.unknowns
        errors, count = pool.errors, len(pool.unknowns.buses)
        self.is_erratic = sums.flagged > sums.kept
        self.remarks: Texts = np.full(count, "", object)
        values, self.chosen = errors.values.copy(), errors.is_chosen
        self.doubt = errors.doubt @ self.unknowns.moves  # a variance, by quantity
        for unknown, others in errors.rivals.items():
            if self.chosen[unknown]:
                self._leave_open([unknown, *others.tolist()])
                self._take_back(values, unknown)
        is_moving = errors.steps**2 * errors.information > PRIORS.least_cost
        for unknown in np.flatnonzero(is_moving & self.chosen & (not is_settled)).tolist():
            self.remarks[self._subjects_of([unknown])] = "its fit did not settle"
            self._take_back(values, unknown)
        for unknown, reason in doubts(pool, equations):
            if self.chosen[unknown]:
                self.remarks[self._subjects_of([unknown])] = reason
                self._take_back(values, unknown)
        self.offset, self.gain, self.log_factor = errors.within_limits(values)

    def meters(self, reversed_throughout: list[Episode], stray: list[Episode]) -> pd.DataFrame:
        readings, sums, count = self.pool.recording.readings, self.sums, self.unknowns.meters
        noise, remarks = self.pool.noise, self.remarks[:count].copy()
        gain, offset = np.where(self.is_erratic, [[1.0], [0.0]], [self.gain, self.offset])
        ratios = np.where(self.is_erratic | (remarks != ""), noise.level, noise.ratios)
        for row, others in noise.rivals.items():
            if ratios[row] > noise.level:
                rows = [row, *others.tolist()]
                remarks[rows] = f"one of row {listing(readings.index[rows], 4)} is noisy"
            ratios[row] = noise.level
        offset_std, gain_std, _ = self._std()
        fault = np.select(
            [self.is_erratic, gain < 0, gain != 1, offset != 0, ratios > noise.level],
            ["erratic", "polarity", "gain", "offset", "noise"],
            "",
        ).astype(object)
        for row in {episode.hypothesis.readings[0] for episode in stray}:
            fault[row] = fault[row] or "intermittent"
        for episode in self.pool.known:
            if isinstance(error := episode.hypothesis, MeterError):
                fault[list(error.readings)] = error.label
        for rows in (list(episode.hypothesis.readings) for episode in reversed_throughout):
            is_angle = readings.kind[rows] == Kind.IA
            gain[rows] *= np.where(is_angle, 1, -1)
            offset[rows] = np.where(is_angle, offset[rows] - 180, 0.0 - offset[rows])
        is_unchecked = (offset_std > readings.std) & (fault == "") & (remarks == "")
        remarks[is_unchecked] = "the other readings barely check it"
        remarks[sums.kept + sums.flagged == 0] = "it was not used as a meter"
        remarks[self.is_erratic] = "it is mostly flagged, and no gain or offset corrects it"
        std = readings.std * np.sqrt(ratios)
        with np.errstate(divide="ignore", invalid="ignore"):
            std_std = np.where(noise.information > 0, std / np.sqrt(4 * noise.information), np.inf)
        columns = {"fault": fault, "gain": gain, "offset": offset, "std_dev": std}
        columns |= {"gain_std": gain_std, "offset_std": offset_std, "std_dev_std": std_std}
        return pd.DataFrame(
            columns | {"determined": remarks == "", "remark": remarks}, readings.index
        )

    def branches(self) -> pd.DataFrame:
        errors, unknowns = self.pool.errors, self.unknowns
        small, large = (unknowns.sort == sort for sort in (Sort.TOLERANCE, Sort.WRONG_IMPEDANCE))
        is_wrong, remarks = self.chosen[large], self.remarks[unknowns.meters :].copy()
        information = errors.information[small]
        is_vague = ~is_wrong & (information < VAGUE_IMPEDANCE**-2) & (remarks == "")
        remarks[is_vague] = "the readings barely depend on it"
        prior = max(errors.tolerance, PRIORS.tolerance)
        precision = np.where(is_wrong, errors.information[large], information + prior**-2)
        factor = np.exp(self.log_factor)
        return unknowns.elements.to_frame(index=False).assign(
            fault=np.where(is_wrong, "impedance", "").astype(object),
            factor=factor,
            factor_std=factor * np.sqrt(1 / precision + unknowns.split(self.doubt)[2]),
            determined=remarks == "",
            remark=remarks,
        )

    def _std(self) -> list[Floats]:
        """By quantity: that of the parameter that was chosen, or else of the least known one."""
        variances, moves = 1 / self.pool.errors.information.clip(1e-300), self.unknowns.moves
        widest, chosen = (
            moves.multiply(part[:, None]).max(axis=0).toarray().ravel()
            for part in (variances, variances * self.chosen)
        )
        variances = np.where(chosen > 0, chosen, widest) + self.doubt
        return self.unknowns.split(
            np.where((widest > 0) & (variances < 1e200), variances**0.5, np.inf)
        )

    def _take_back(self, values: Floats, parameter: int) -> None:
        self.doubt[self.unknowns.moves[[parameter]].indices] += values[parameter] ** 2
        values[parameter], self.chosen[parameter] = 0.0, False

    def _subjects_of(self, parameters: list[int]) -> Ints:
        quantities, meters = self.unknowns.moves[parameters].indices, self.unknowns.meters
        return np.where(quantities < meters, quantities, quantities - meters)

    def _leave_open(self, parameters: list[int]) -> None:
        unknowns, index = self.unknowns, self.pool.recording.readings.index
        owners = unknowns.priors.owner[parameters]
        parameters = [parameters[k] for k in np.sort(np.unique(owners, return_index=True)[1])]
        names = [
            f"row {index[s]}"
            if s < len(index)
            else "{} {}".format(*unknowns.elements[s - len(index)])
            for s in unknowns.subject[parameters]
        ]
        remark = f"one of {listing(names, 4)} is off, and the readings fit each"
        self.remarks[self._subjects_of(parameters)] = remark
