import numpy as np
import pandas as pd
import pytest

from pp_robust_se.adapter.quick_table import QuickTable


@pytest.mark.parametrize("has_text", [False, True])
@pytest.mark.parametrize(
    ("key", "values"),
    [
        (np.s_[:, "b"], np.array([1.0, 2.0, 3.0])),
        (np.s_[:, "b"], np.array([1, 2, 3])),
        (np.s_[:, "b"], pd.Series([1.0, 2.0, 3.0], [5, 7, 9])),
        (np.s_[:, "new"], np.array([1.0, 2.0, 3.0])),
        (np.s_[5:, "a"], np.array([1.0, 2.0])),
        (np.s_[[True, False, True], "a"], np.array([1.0, 2.0])),
    ],
)
def test_it_is_filled_as_any_other_table(key, values, has_text):
    tables = [kind(np.nan, [9, 5, 7], ["a", "b"]) for kind in (QuickTable, pd.DataFrame)]
    for table in tables:
        if has_text:
            table["name"] = "x"
        table.loc[key] = values
    pd.testing.assert_frame_equal(pd.DataFrame(tables[0]), tables[1])
    pd.testing.assert_series_equal(tables[0].loc[key], tables[1].loc[key])


@pytest.mark.parametrize("name", ["a", "new"])
@pytest.mark.parametrize("values", [np.array([1.0, 2.0]), np.array([1, 2]), 3.0])
def test_a_column_is_set_as_in_any_other_table(name, values):
    quick, usual = (kind(np.nan, [9, 5], ["a", "b"]) for kind in (QuickTable, pd.DataFrame))
    quick[name] = usual[name] = values
    pd.testing.assert_frame_equal(pd.DataFrame(quick), usual)
