from itertools import groupby, product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.hypotheses.shunts import WrongStep
from pp_robust_se.method.memory import Opinion
from pp_robust_se.priors import PRIORS
from pp_robust_se.series.segmentation import EDGE_PENALTY, Track

PRICE = 12.0
FORMS = {
    step: WrongStep(table="shunt", element=0, step=step, base_penalty=PRICE) for step in (1, 2)
}


def gain(states, evidence):
    total, time, before = 0.0, 0, None
    for form, run in groupby(states):
        times = range(time, time + len([*run]))
        if form and before:
            total -= PRIORS.ambiguous_within
        elif form or before:
            total -= PRICE * bool(form) + EDGE_PENALTY * (time > 0)
        total += sum(evidence[t][form - 1] for t in times) if form else 0
        time, before = times.stop, form
    return total


def followed(evidence):
    """Yield the stretches, with a new track whenever one says that it is over."""
    track = Track()
    for time, savings in enumerate(evidence):
        track.step(time, {step: Opinion(FORMS[step], savings[step - 1]) for step in FORMS})
        if track.is_over:
            yield from track.stretches
            track = Track()
    yield from track.stretches


@given(st.lists(st.tuples(*[st.floats(-40, 60)] * 2), min_size=1, max_size=6))
def test_no_other_sequence_of_states_gains_more(evidence):
    states = [None] * len(evidence)
    for start, stop, _, sample in followed(evidence):
        assert states[start:stop] == [None] * (stop - start)
        states[start:stop] = [sample[0].hypothesis.step] * (stop - start)
    best = max(gain(other, evidence) for other in product([None, 1, 2], repeat=len(states)))
    assert gain(states, evidence) == pytest.approx(best, abs=1e-6)


def test_a_long_stretch_keeps_a_fair_sample_of_bounded_size():
    (stretch,) = followed([(10 + time / 1000, -40) for time in range(5000)])
    savings = [each.saving for each in stretch.sample]
    assert (stretch.start, stretch.stop, len(savings)) == (0, 5000, 256)
    assert sum(savings) / len(savings) == pytest.approx(12.5, abs=0.3)
