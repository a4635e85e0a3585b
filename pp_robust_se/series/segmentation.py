"""When an error holds: the likeliest stretches, by the Viterbi algorithm."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..priors import PRIORS

EDGE_PENALTY = 9.0  # of a start or an end; a lone finding must be twice as sure as usual


class Stretch(NamedTuple):
    form: Hashable
    start: int
    stop: int  # the first snapshot after it


class _Path(NamedTuple):
    gain: float
    start: int  # of the stretch that is open
    earlier: tuple | None  # (the last closed stretch, those before it)


def likeliest_stretches(
    savings: Mapping[int, Mapping[Any, float]],
    penalties: Mapping[Any, float],
    snapshots: int,
    miss: float,
) -> list[Stretch]:
    """The stretches whose savings most exceed their penalties. At most one form holds at a time.

    `savings` is by time and form. A snapshot that is not in it costs `miss`, and one that lacks a
    form costs that form's penalty. A start or an end within the series has a penalty of its own.
    """
    edge, switch = EDGE_PENALTY, PRIORS.ambiguous_within
    paths = {form: _Path(-penalty, 0, None) for form, penalty in penalties.items()}
    sound, last = _Path(0.0, 0, None), -1
    for time in sorted(savings):
        gap = (time - last - 1) * miss
        (leader, ended), switched = _best_ending(paths, last + 1), _best_ending(paths, time)[1]
        if ended.gain - edge > sound.gain:
            sound = ended._replace(gain=ended.gain - edge)
        for form, path in paths.items():
            options = [
                path._replace(gain=path.gain - gap),
                _Path(sound.gain - penalties[form] - edge, time, sound.earlier),
            ]
            if form != leader and last >= 0:
                options.append(_Path(switched.gain - gap - switch, time, switched.earlier))
            best = max(options, key=lambda option: option.gain)
            paths[form] = best._replace(gain=best.gain + savings[time].get(form, -penalties[form]))
        last = time
    early, late = (_best_ending(paths, stop)[1] for stop in (last + 1, snapshots))
    endings = [
        (sound.gain, sound.earlier),
        (late.gain - (snapshots - last - 1) * miss, late.earlier),
        (early.gain - edge, early.earlier),
    ]
    stretches, earlier = [], max(endings, key=lambda ending: ending[0])[1]
    while earlier is not None:
        stretch, earlier = earlier
        stretches.append(stretch)
    return stretches[::-1]


def least_cost(penalty: float, absent: Ints, miss: float) -> Floats:
    """What any stretch must save, where so many snapshots are `absent` from the savings: it either
    has an edge, or pays for them all."""
    return penalty + np.minimum(EDGE_PENALTY, miss * absent)


def _best_ending(paths: dict[Hashable, _Path], stop: int) -> tuple[Hashable, _Path]:
    form = max(paths, key=lambda form: paths[form].gain)
    gain, start, earlier = paths[form]
    return form, _Path(gain, start, (Stretch(form, start, stop), earlier))
