import numpy as np
import pandas as pd
import pytest

from pp_robust_se.adapter.quick_table import QuickTable, cells_of


@pytest.mark.parametrize(
    "column",
    [
        [1, 2],
        [1.5, np.nan],
        [True, False],
        ["1", None],
        pd.array([1, None], "Int64"),
        pd.array(["1", None], "string"),
        pd.Categorical([3, 4]),
        pd.to_datetime(["2024-01-01", None]),
    ],
)
@pytest.mark.parametrize("dtype", [None, object])
def test_a_column_is_read_as_pandas_reads_it(column, dtype):
    table = pd.DataFrame({"first": [0.0, 1.0], "own": column, "last": [2, 3]}, [7, 5])
    read, expected = cells_of(table, "own", dtype), table["own"].to_numpy(dtype)
    assert read.dtype == expected.dtype
    assert [*map(repr, read)] == [*map(repr, expected)]


def test_a_column_is_read_as_it_was_last_edited():
    table = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
    assert cells_of(table, "b").tolist() == [3, 4]
    table.loc[0, "b"] = 5.0
    table["a"] *= 2
    table.insert(0, "c", 0.0)
    assert [cells_of(table, name).tolist() for name in "abc"] == [[2, 4], [5, 4], [0, 0]]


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
