import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from pp_robust_se.adapter.lookup import positions_in

whole = st.integers(0, 12)
indices = whole.map(range).map(list) | st.lists(whole, unique=True)
labels = st.lists(whole).map(np.uint32) | st.lists(whole | st.floats()).map(np.float64)


@given(indices, labels)
def test_positions_are_those_in_a_list(index, wanted):
    expected = [index.index(label) if label in index else -1 for label in wanted.tolist()]
    assert positions_in(pd.Index(index, np.int64), wanted).tolist() == expected
