"""Tasks on joblib's workers, with a progress bar."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import OptionError


class Workers:
    def __init__(self, n_jobs: int | None, progress: bool) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        self.n_jobs, self._progress = n_jobs, progress
        self._bar: Any = None
        self._stage = ""

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def count(self) -> int:
        from joblib import effective_n_jobs

        return int(effective_n_jobs(self.n_jobs))

    def expect(self, stage: str, snapshots: int) -> None:
        """Each stage has one bar, which grows when it takes on more than was expected."""
        from tqdm.auto import tqdm

        if self._bar is None or stage != self._stage:
            self.__exit__()
            self._bar = tqdm(desc=stage, total=0, disable=not self._progress, unit="snapshot")
            self._stage = stage
        self._bar.total = max(self._bar.total, self._bar.n + snapshots)

    def run(self, tasks: Iterator[tuple], here: bool = False) -> Iterator[Any]:
        """What the batches return, one by one and in order, with only a few in memory."""
        is_serial = here or self.count == 1
        for batch in (
            (run(*given) for run, *given in tasks) if is_serial else self._in_parallel(tasks)
        ):
            self._bar.update(len(batch))
            yield from batch

    def _in_parallel(self, tasks: Iterator[tuple]) -> Iterator[list]:
        """Yield the results in waves, since not every backend can stream them."""
        from joblib import Parallel, delayed

        calls = (delayed(function)(*arguments) for function, *arguments in tasks)
        # Mapped memory is read-only, and numba would compile every kernel again for that.
        with Parallel(self.n_jobs, batch_size=1, max_nbytes=None) as workers:
            while wave := list(itertools.islice(calls, 4 * self.count)):
                yield from workers(wave)
