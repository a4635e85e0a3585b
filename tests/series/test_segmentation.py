from itertools import groupby, product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.priors import PRIORS
from pp_robust_se.series.segmentation import EDGE_PENALTY, least_cost, likeliest_stretches

PRICE, MISS = 12.0, 4.0


def gain(states, savings):
    total, time, before = 0.0, 0, None
    for form, run in groupby(states):
        times = range(time, time + len([*run]))
        if form and before:
            total -= PRIORS.ambiguous_within
        elif form or before:
            total -= PRICE * bool(form) + EDGE_PENALTY * (time > 0)
        total += sum(savings[t][form] if t in savings else -MISS for t in times) if form else 0
        time, before = times.stop, form
    return total


@given(st.lists(st.none() | st.tuples(*[st.floats(-30, 60)] * 2), min_size=1, max_size=6))
def test_no_other_sequence_of_states_gains_more(evidence):
    savings = {t: dict(zip("ab", own, strict=True)) for t, own in enumerate(evidence) if own}
    states = [None] * len(evidence)
    for form, start, stop in likeliest_stretches(
        savings, dict.fromkeys("ab", PRICE), len(states), MISS
    ):
        assert states[start:stop] == [None] * (stop - start)
        states[start:stop] = [form] * (stop - start)
    best = max(gain(other, savings) for other in product([None, "a", "b"], repeat=len(states)))
    assert gain(states, savings) == pytest.approx(best, abs=1e-6)


@given(st.lists(st.booleans(), min_size=1, max_size=12).filter(any))
def test_savings_below_the_least_cost_give_no_stretch(is_shown):
    times = [t for t, own in enumerate(is_shown) if own]
    each = 0.999 * least_cost(PRICE, is_shown.count(False), MISS) / len(times)
    savings = {t: {"a": each} for t in times}
    assert likeliest_stretches(savings, {"a": PRICE}, len(is_shown), MISS) == []


@pytest.mark.parametrize("absent", range(5))
def test_a_stretch_to_the_end_needs_no_more_than_the_least_cost(absent):
    each = 1.001 * least_cost(PRICE, absent, MISS) / 3
    savings = {absent + t: {"a": each} for t in range(3)}
    assert len(likeliest_stretches(savings, {"a": PRICE}, absent + 3, MISS)) == 1
