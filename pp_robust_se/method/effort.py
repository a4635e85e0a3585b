"""A bound on the work of one estimate, so that its time grows with the grid whatever is wrong."""

from ..findings import Finding

_ROW_ROUNDS = 400_000  # rows of the model times rounds; a small grid can afford more rounds
_FEWEST_ROUNDS, _MOST_ROUNDS = 14, 600
_CROWDED = 0.1  # errors for each row; with more, the errors set the time of a round


class Effort:
    """Counts the rounds of fit and search, over all starts and all models."""

    def __init__(self, rows: int) -> None:
        self._rows, self._spent = max(rows, 1), 0.0
        self._rounds = min(max(_ROW_ROUNDS // self._rows, _FEWEST_ROUNDS), _MOST_ROUNDS)

    def spend(self, errors: int) -> None:
        """Count a round that has so many errors. With very many, it is slow and counts for more."""
        self._spent += max(1.0, errors / (_CROWDED * self._rows))

    @property
    def is_spent(self) -> bool:
        return self._spent >= self._rounds

    def findings(self) -> tuple[Finding, ...]:
        message = (
            "The search has stopped at its limit, as there are very many errors. "
            "Some may be missed or misnamed, and the stated uncertainty may be too small. "
            "Correct the surest ones in the net, and estimate again."
        )
        return (Finding("search_limit", message),) if self.is_spent else ()
