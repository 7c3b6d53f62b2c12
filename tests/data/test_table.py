import datetime
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctsmc_jax as ct
from ctsmc_jax._data import columns
from ctsmc_jax._data.labels import describe_row
from ctsmc_jax._data.select import take_subjects

ROWS = st.lists(
    st.tuples(st.sampled_from("pqr"), st.integers(0, 4), st.booleans()), min_size=1, max_size=12
)


def from_rows(rows):
    subjects, times, exact = zip(*rows, strict=True)
    return ct.Data(times, np.zeros(len(rows)), subjects=subjects, exact=exact)


@given(ROWS)
def test_visits_agree_with_a_grouped_frame(rows):
    data = from_rows(rows)
    frame = pd.DataFrame(rows, columns=["subject", "time", "exact"])
    frame["subject"], names = pd.factorize(frame["subject"])
    groups = frame.groupby(["subject", "time"])
    visits = groups["exact"].any().reset_index()
    gaps = visits.groupby("subject")["time"].diff()
    assert data.labels.subjects.tolist() == names.tolist()
    assert data.visit_index.tolist() == groups.ngroup().tolist()
    assert data.visits.time.tolist() == visits["time"].tolist()
    assert data.visits.gap.tolist() == gaps.fillna(0).tolist()
    assert data.visits.first.tolist() == gaps.isna().tolist()
    exact = data.visits.exact
    assert ([False] * len(visits) if exact is None else exact.tolist()) == visits["exact"].tolist()


@given(ROWS, st.data())
def test_taking_subjects_equals_building_them_anew(rows, draw):
    data = from_rows(rows)
    chosen = draw.draw(st.lists(st.integers(0, data.n_subjects - 1), min_size=1, max_size=4))
    names = data.labels.subjects[chosen]
    kept = [(new, *row[1:]) for new, name in enumerate(names) for row in rows if row[0] == name]
    taken, expected = take_subjects(data, np.array(chosen)), from_rows(kept)
    assert taken.labels.subjects.tolist() == names.tolist()
    for part in (lambda d: d.visit_index, lambda d: d.visits.gap, lambda d: d.visits.subject):
        np.testing.assert_array_equal(part(taken), part(expected))


@pytest.mark.parametrize(
    "values",
    [
        ["b", None, "a"],
        ["b", np.nan, "a"],
        np.array(["b", "", "a"]),
        pd.Series(["b", pd.NA, "a"], dtype="string"),
        pd.Categorical(["b", None, "a"], categories=["z", "b", "a"]),
    ],
)
def test_text_is_coded_and_gaps_in_it_are_missing(values):
    data = ct.Data([0, 1, 2], values)
    assert data.levels == (("a", "b"),)
    np.testing.assert_array_equal(data.values, [1, np.nan, 0])


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 0],
        pd.array([1, None, 0], dtype="Int64"),
        pd.array([True, None, False], dtype="boolean"),
        np.ma.masked_equal([1, 9, 0], 9),
    ],
)
def test_gaps_in_numbers_are_missing(values):
    data = ct.Data([0, 1, 2], values)
    assert data.levels is None
    np.testing.assert_array_equal(data.values, [1, np.nan, 0])


def test_nanosecond_epochs_lose_nothing():
    start = 1_700_000_000_000_000_001
    times = np.array([start, start + 3, start + 10**17, start + 10**17 + 1])
    data = ct.Data(times, np.zeros(4))
    assert data.visits.gap[[1, 3]].tolist() == [3, 1]
    assert data.labels.from_numbers(data.labels.to_numbers(times[:2])).tolist() == [*times[:2]]


@pytest.mark.parametrize(
    "times",
    [
        np.array(["2024-02-28", "2024-03-13"], "datetime64[D]"),
        [datetime.date(2024, 2, 28), datetime.date(2024, 3, 13)],
        ["2024-02-28T00:00", "2024-03-13"],
        pd.to_datetime(["2024-02-28", "2024-03-13"]),
    ],
)
def test_dates_are_counted_in_the_chosen_unit_and_come_back(times):
    data = ct.Data(times, [0, 1], time_unit="weeks", elapsed=datetime.timedelta(days=7))
    assert (data.visits.gap.tolist(), data.elapsed.tolist()) == ([0, 2], [1])
    assert data.labels.to_numbers(["2024-03-06"]).tolist() == [1]
    assert data.labels.from_numbers(data.times)[1] == np.datetime64("2024-03-13")
    assert describe_row(data, 1) == "subject 0, time 2024-03-13"


def test_a_change_of_the_clocks_shortens_the_day():
    times = pd.Series(pd.to_datetime(["2024-03-30 12:00", "2024-03-31 12:00"]))
    times = times.dt.tz_localize("Europe/Berlin")
    for column in (times, times.tolist()):
        data = ct.Data(column, [0, 1], time_unit="hours")
        assert data.visits.gap.tolist() == [0, 23]
        assert data.labels.from_numbers(data.times).tolist() == times.tolist()


def test_traced_times_are_sorted_within_subjects():
    def build(times):
        data = ct.Data(
            times, [1, 2, 3], subjects=[5, 4, 5], exact=[1, 0, 0], covariates={"z": [7, 8, 9]}
        )
        return data.visits, data.visit_index

    times = np.array([3.0, 1.0, 0.5])
    jax.tree.map(np.testing.assert_array_equal, jax.jit(build)(times), build(times))


def test_equal_tables_share_one_trace_and_stack():
    traces = []

    @jax.jit
    def span(data):
        traces.append(1)
        return data.visits.gap.sum()

    tables = [ct.Data([0, end], ["a", "b"], subjects=["p", "p"]) for end in (1.0, 2.0)]
    assert [span(data) for data in tables] == [1, 2] and len(traces) == 1
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *tables)
    assert jax.vmap(span)(stacked).tolist() == [1, 2]


def test_later_changes_to_the_callers_arrays_do_not_reach_the_data():
    times, values, allowed = np.array([0.0, 1.0]), np.array([2.0, 3.0]), np.ones((2, 2), bool)
    data = ct.Data(times, values, allowed=allowed)
    times[:], values[:], allowed[:] = 9, 9, False
    assert (data.times.tolist(), data.values.tolist(), data.allowed.all()) == ([0, 1], [2, 3], True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [], "values": []}, "no rows"),
        ({"times": [0, np.nan]}, "time at row 1"),
        ({"times": [[0, 1]]}, "one time for each row"),
        ({"times": ["soon", "late"]}, "'late' at row 1"),
        ({"values": [0]}, "2 times"),
        ({"values": [[0], [1, 2]]}, "differ in length"),
        ({"subjects": ["p", None]}, "subject at row 1"),
        ({"exact": [0, 2]}, "exact holds 2 at row 1"),
        ({"watched": ["no", "no"]}, "watched holds 'no'"),
        ({"allowed": [True, False]}, r"\[row, state\]"),
        ({"weights": [1, 2]}, "one value a subject"),
        ({"weights": [-1, -1]}, "0 or more"),
        ({"weights": [None, None]}, "every subject"),
        ({"elapsed": [np.inf, np.inf]}, "finite"),
        ({"covariates": {"age": ["50", "5o"]}}, "'age' holds '50'"),
        ({"covariates": ["z"]}, "name: column"),
        ({"time_unit": "fortnights"}, "choose one of"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ct.DataError, match=message):
        ct.Data(**{"times": [0, 1], "values": [0, 1], **arguments})


def test_too_many_rows_are_refused_before_any_copy():
    endless = np.broadcast_to(0.0, (1000 * columns.MAX_ROWS,))
    with pytest.raises(ct.DataError, match="over the limit"):
        ct.Data(endless, endless)


def test_plain_arrays_do_not_import_pandas():
    code = "import sys, ctsmc_jax as ct; ct.Data([0], ['a']); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
