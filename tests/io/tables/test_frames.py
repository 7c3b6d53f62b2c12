import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ctsmc_jax as ct
from ctsmc_jax._data.frames import to_frame
from ctsmc_jax._infer.readings import check

START = datetime.datetime(2024, 1, 1)
COLUMNS = {
    "id": ["q", "p", "q", "q"],
    "day": [START + datetime.timedelta(weeks=weeks) for weeks in (2, 0, 0, 5)],
    "stage": ["ill", None, "well", "dead"],
    "count": [3, 1, None, 0],
    "sex": ["F", "M", "F", "F"],
    "sure": [True, False, False, False],
}
STATES = ["well", "ill", "dead"]
NAMES = {"time": "day", "value": "stage", "subject": "id"}
FRAMES = {
    "dict": lambda: COLUMNS,
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "pandas, nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas, Arrow": lambda: pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "pandas, categories": lambda: pd.DataFrame(COLUMNS).astype(
        {"id": "category", "stage": "category"}
    ),
    "pandas, indexed": lambda: pd.DataFrame(COLUMNS).set_index(["id", "day"]),
    "polars": lambda: pl.DataFrame(COLUMNS).cast({"stage": pl.Enum(STATES), "day": pl.Date}),
    "polars, lazy": lambda: pl.LazyFrame(COLUMNS).cast({"id": pl.Categorical}),
    "arrow": lambda: pa.table(COLUMNS | {"stage": pa.array(COLUMNS["stage"]).dictionary_encode()}),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_data(kind):
    data = ct.Data.from_frame(
        FRAMES[kind](),
        **NAMES | {"value": ["stage", "count"]},
        time_unit="weeks",
        covariates={"female": "sex=F", "n": "count"},
        exact_values=["dead"],
        watched="sure",
    )
    assert data.labels.subjects.tolist() == ["q", "p"]
    assert data.times.tolist() == [2, 0, 0, 5]
    assert data.levels == (("dead", "ill", "well"), None)
    np.testing.assert_array_equal(data.values, [[1, 3], [np.nan, 1], [2, np.nan], [0, 0]])
    assert data.visits.exact.tolist() == [False, False, True, False]
    assert data.visits.watched.tolist() == [False, True, False, False]
    assert data.visits.covariates["female"].tolist() == [1, 1, 1, 0]
    np.testing.assert_array_equal(data.visits.covariates["n"], [np.nan, 3, 0, 1])


def test_a_polars_time_zone_comes_back():
    frame = pl.DataFrame(COLUMNS).with_columns(pl.col("day").dt.replace_time_zone("Asia/Tokyo"))
    data = ct.Data.from_frame(frame, **NAMES)
    times = to_frame({"time": data.labels.from_numbers(data.times)})["time"]
    assert times.tolist() == frame["day"].to_list() and str(times.dt.tz) == "Asia/Tokyo"


def test_a_code_stands_for_a_set_of_states_and_a_known_row_for_one():
    frame = {"t": [0, 1, 2, 3], "y": [2, 99, 2, 3], "sure": [1, 0, 0, 0]}
    data = ct.Data.from_frame(
        frame, time="t", value="y", states=[1, 2, 3], censored={"99": [1, 2]}, known="sure"
    )
    np.testing.assert_array_equal(data.values, [np.nan, np.nan, 2, 3])
    assert data.allowed.astype(int).tolist() == [[0, 1, 0], [1, 1, 0], [1, 1, 1], [1, 1, 1]]
    reordered = ct.Chain.from_generator(np.ones((3, 3)) - np.eye(3), states=[3, 2, 1])
    with pytest.raises(ct.DataError, match="same order"):
        check(ct.Model(reordered), data)


def test_a_reading_rules_out_the_states_that_give_none():
    frame = {"t": [0, 1, 2], "y": [80.5, None, 999]}
    options = {"states": ["ill", "dead"], "censored": {999: "dead"}, "no_reading": "dead"}
    data = ct.Data.from_frame(frame, time="t", value="y", **options)
    assert data.allowed.astype(int).tolist() == [[1, 0], [1, 1], [0, 1]]


def test_when_all_jumps_are_seen_each_change_is_exact():
    frame = {"t": [2, 0, 1, 3, 0], "y": list("BAABB"), "id": [1, 1, 1, 1, 2]}
    data = ct.Data.from_frame(frame, time="t", value="y", subject="id", all_jumps_seen=True)
    assert data.visits.exact.tolist() == [False, False, True, False, False]
    assert data.visits.watched.tolist() == [False, True, True, True, False]


def test_columns_of_flags_weights_and_codes_for_missing():
    frame = {"t": [0, 1], "y": [-9, 4], "a": [1, 0], "b": [1, 1], "w": [2, 2], "z": [1, -9]}
    data = ct.Data.from_frame(
        frame,
        time="t",
        value="y",
        allowed=["a", "b"],
        weights="w",
        elapsed="b",
        covariates="z",
        missing=-9,
    )
    np.testing.assert_array_equal(
        [data.values, data.visits.covariates["z"]], [[np.nan, 4], [1, np.nan]]
    )
    assert data.allowed.tolist() == [[True, True], [False, True]]
    assert (data.weights.tolist(), data.elapsed.tolist()) == ([2], [1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "Stage"}, "no column 'Stage'.*did you mean 'stage'"),
        ({"covariate": ["sex"]}, "did you mean 'covariates'"),
        ({"covariates": ["day"]}, "row 0, column 'day'.*is a date"),
        ({"covariates": ["sex=f"]}, "never 'f'.*did you mean 'F'"),
        ({"every": 1}, "only one of them"),
        ({"duration": "count"}, "from_stays"),
        ({"covariates": {"z": [1, 2, 3, 4]}}, "name each column"),
        ({"subject": "stage"}, "row 1, column 'stage': the subject is missing"),
        ({"exact": "count"}, "not a flag"),
        ({"censored": {"?": ["well"]}}, "states="),
        ({"censored": {"?": ["fine"]}, "states": STATES}, "give some of the states"),
        ({"all_jumps_seen": True}, "row 1.*always known"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ct.DataError, match=message):
        ct.Data.from_frame(pd.DataFrame(COLUMNS), **NAMES | options)
