"""What is said of each hypothesis that has won or come near: its finding."""

from collections.abc import Collection
from typing import NamedTuple

from ..arrays import Ints
from ..findings import Finding
from ..hypotheses.devices import MeterError
from ..hypotheses.hypothesis import Hypothesis, Namer
from .contests import Contest


class Verdict(NamedTuple):
    """What the search has concluded about one hypothesis.

    Attributes:
        is_applied: Whether the tables are those under it.
        rivals: What explains the readings about as well. None stands for single bad readings.
        explains: The rows of net.measurement that would be rejected without it.
    """

    hypothesis: Hypothesis
    is_applied: bool
    rivals: list[Hypothesis | None]
    explains: Ints

    def findings(self, name: Namer) -> list[Finding]:
        return [self._finding(each, name) for each in self.hypothesis.parts]

    def _finding(self, hypothesis: Hypothesis, name: Namer) -> Finding:
        words = hypothesis.words(name)
        assert words is not None
        table, element = (
            (hypothesis.table, hypothesis.element) if hypothesis.table else (None, None)
        )
        allows = "allow for that already" if self.is_applied else "do not allow for that"
        message = f"{words.action}: {words.statement}. The results {allows}."
        if self.rivals:
            said = (each.words(name) if each and each.parts else None for each in self.rivals)
            others = [*dict.fromkeys(each.statement if each else _SINGLE for each in said)][:3]
            action = words.action if hypothesis.is_general else f"Check this. {words.action}"
            if table and not hypothesis.is_general:
                action = f"Check {name(hypothesis.table, hypothesis.element)}"
            message = (
                f"{action}: {words.statement}. They fit about as well if "
                f"{'; or if '.join(others)}. The results take the "
                f"{'first' if self.is_applied else 'other'}, and res_bus_std_est covers both."
            )
        tap_pos, factor = map(hypothesis.sizes.get, ("tap_pos", "factor"))
        what = table, element, tap_pos, factor
        return Finding(hypothesis.kind, message, *what, self.is_applied, bool(self.rivals))


_SINGLE = "single readings are wrong"


def verdicts_of(contests: list[Contest], applied: Collection[tuple]) -> list[Verdict]:
    """Return at most one verdict for each key: that on the winner, if there is one."""
    verdicts: dict[tuple, Verdict] = {}
    for is_winner in (True, False):
        for contest in contests:
            for trial in [contest.winner] if is_winner else contest.rivals:
                hypothesis = trial.hypothesis
                if hypothesis is None or isinstance(hypothesis, MeterError):
                    continue
                is_told = hypothesis.parts and hypothesis.words(lambda *_: "")
                if not is_told or not (is_winner or hypothesis.table):
                    continue
                rivals = [each.hypothesis for each in contest.options if each is not trial]
                is_applied = is_winner and hypothesis.key in applied
                verdict = Verdict(hypothesis, is_applied, rivals, trial.restored)
                if (
                    known := verdicts.setdefault(hypothesis.key, verdict)
                ) is not verdict and is_winner:
                    known.rivals.extend(rivals)
    return list(verdicts.values())
