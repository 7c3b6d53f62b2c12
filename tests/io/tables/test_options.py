"""Factors, `every`, `drop_missing`, and options that match nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ctsmc_jax as ct

from .examples import quietly, readings

STATES = ["well", "ill", "dead"]
TABLE = {"id": [1, 1, 1, 2, 2], "t": [0, 1, 2, 0, 3], "y": ["well", "ill", "dead", "well", "well"]}


def read(options, **columns):
    return ct.Data.from_frame(TABLE | columns, subject="id", time="t", value="y", **options)


def covariates(data):
    return {name: column.tolist() for name, column in data.visits.covariates.items()}


def test_a_factor_becomes_an_indicator_for_each_level_but_the_first():
    expected = {"site=B": [0, 0, 1, 0, 0], "site=C": [1, 1, 0, 0, 0]}
    assert covariates(read({"covariates": ["site"]}, site=list("CCBAA"))) == expected
    assert covariates(ct.Data(range(5), range(5), covariates={"site": list("CCBAA")})) == expected


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"t": [0, 1], "z": pd.Categorical(["high", "low"], ["none", "low", "high"])}),
        pl.DataFrame(
            {"t": [0, 1], "z": pl.Series(["high", "low"], dtype=pl.Enum(["low", "high"]))}
        ),
    ],
)
def test_a_declared_order_of_levels_is_kept(frame):
    data = ct.Data.from_frame(frame, time="t", value="t", covariates="z")
    assert covariates(data) == {"z=high": [1, 0]}


def test_declared_categories_are_levels_unless_all_are_numbers():
    bands = pd.cut(pd.Series([1, 1, 5, 5, 5]), [0, 3, 6])
    assert list(covariates(read({"covariates": "z"}, z=bands))) == ["z=(3, 6]"]
    assert list(covariates(ct.Data(range(5), range(5), covariates={"z": bands}))) == ["z=(3, 6]"]
    grades = pd.Categorical(["1", "2", "3+", "1", "1"])
    assert list(covariates(read({"covariates": "z"}, z=grades))) == ["z=2", "z=3+"]
    grades = pd.Categorical([1, 2, 3, 1, 1])
    with pytest.warns(UserWarning, match="as in 'z=2'"):
        assert covariates(read({"covariates": "z"}, z=grades)) == {"z": [1, 2, 3, 1, 1]}
    assert covariates(quietly(read, {"covariates": "z=2"}, z=grades)) == {"z=2": [0, 1, 0, 0, 0]}


def test_yes_and_no_are_numbers_and_a_slip_among_numbers_is_no_factor():
    assert covariates(read({"covariates": "z"}, z=["yes", "no", "no", "Yes", "no"])) == {
        "z": [1, 0, 0, 1, 0]
    }
    assert list(covariates(read({"covariates": "z"}, z=["yes", "no", "no", "maybe", "no"]))) == [
        "z=no",
        "z=yes",
    ]
    ages = ["50", "51", "5z", "60", "61"]
    with pytest.raises(ct.DataError, match=r"row 2.*'5z' is not a finite number.*missing"):
        read({"covariates": "z"}, z=ages)
    assert np.isnan(covariates(read({"covariates": "z", "missing": "5z"}, z=ages))["z"][2])


def test_a_level_may_hold_an_equals_sign():
    ages = ["<65"] * 3 + [">=65"] * 2
    for name in ("age", "age=>=65"):
        assert covariates(read({"covariates": name}, age=ages)) == {"age=>=65": [0, 0, 0, 1, 1]}


def test_the_spellings_of_a_level_in_a_file_are_one(tmp_path):
    (tmp_path / "a.csv").write_text("t,y,sex\n0,1,F\n1,1, f\n2,1,F\n3,1,M\n4,1,NA\n")
    data = ct.read_table(tmp_path / "a.csv", time="t", value="y", covariates="sex")
    np.testing.assert_equal(covariates(data), {"sex=M": [0, 0, 0, 1, np.nan]})


def test_only_a_weight_a_flag_or_a_covariate_may_be_an_indicator():
    assert read({"weights": "id=2"}).weights.tolist() == [0, 1]
    with pytest.raises(ct.DataError, match="no column 'id=2'"):
        read({"elapsed": "id=2"})


def test_a_spreadsheets_error_is_no_level_and_its_total_is_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_text("id,t,y,site\n1,0,1,A\n1,1,1,#REF!\nTotal,1,2,B\n")
    options = {"time": "t", "value": "y", "covariates": "site"}
    with pytest.raises(ct.DataError, match=r"line 3.*list it under missing"):
        ct.read_table(tmp_path / "a.csv", **options)
    with pytest.warns(UserWarning, match="line 4.*row of totals"):
        ct.read_table(tmp_path / "a.csv", **options, subject="id", missing="#REF!")


def test_every_spaces_each_subjects_rows():
    frame = {"id": [1, 2, 1, 1, 2], "y": [0, 0, 1, 1, 0]}
    data = ct.Data.from_frame(frame, subject="id", value="y", every=0.5)
    assert data.times.tolist() == [0, 0, 0.5, 1, 0.5]
    spaced = {"every": np.timedelta64(30, "s"), "time_unit": "minutes"}
    assert ct.Data.from_frame(frame, value="y", **spaced).times.tolist() == [0, 0.5, 1, 1.5, 2]
    for every in (0, -1, np.inf, "soon", [1, 2]):
        with pytest.raises(ct.DataError, match="give a positive number"):
            ct.Data.from_frame(frame, value="y", every=every)


def test_with_every_an_empty_row_takes_its_time(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("stage\n1\n\n2\n\n\n")
    with pytest.warns(UserWarning, match="line 3.*write NA there"):
        assert readings(ct.read_table(path, value="stage", every=1)) == [1, None, 2]
    for text in ("```\nstage\n1\nNA\n2\n```\n", "stage,note\n1,a\n,b\n\n2,c\n"):
        path.write_text(text)
        assert readings(quietly(ct.read_table, path, value="stage", every=1)) == [1, None, 2]


def test_drop_missing_leaves_out_rows_and_says_how_many():
    options = {"covariates": ["z", "site"], "drop_missing": True, "exact_values": "dead"}
    with pytest.warns(UserWarning, match="left out 2 of the 5 rows.*1 of those record a jump"):
        data = read(options, z=[1, None, 1, 2, 2], site=["B", "A", None, "C", "C"])
    assert data.times.tolist() == [0, 0, 3]
    assert covariates(data) == {"z": [1, 2, 2], "site=C": [0, 1, 1]}
    with pytest.raises(ct.DataError, match="leaves no rows"):
        read(options, z=[None] * 5, site=list("ABABA"))


@pytest.mark.parametrize("value", ["Dead", "died"])
def test_an_exact_value_that_is_no_state_is_never_ignored(value):
    with pytest.raises(ct.DataError, match="did you mean 'dead'"):
        read({"exact_values": [value], "states": STATES})
    with pytest.warns(UserWarning, match="which no row has; did you mean 'dead'"):
        read({"exact_values": [value]})


def test_an_exact_value_may_be_a_state_that_nobody_has_reached():
    data = quietly(read, {"exact_values": "dead", "states": STATES}, y=["well"] * 5)
    assert data.visits.exact is None


def test_an_exact_state_whose_rows_have_a_code_is_pointed_out():
    options = {"states": STATES, "censored": {999: "dead"}}
    with pytest.warns(UserWarning, match="give 999"):
        read(options | {"exact_values": "dead"}, y=[1.5, 2.5, 999, 1, 1])
    assert quietly(read, options | {"exact_values": 999}, y=[1.5, 2.5, 999, 1, 1]).visits.exact[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": [-9]}, "missing has -9, which no field has"),
        ({"censored": {"alive": STATES[:2]}, "states": STATES}, "'alive', which no row has"),
        ({"covariates": "y=gone"}, "never 'gone'"),
        ({"sheet": "visits"}, "means nothing for a frame"),
        ({"min_stay": 0.5}, "no row is one"),
        ({"all_jumps_seen": True, "watched": "id=1"}, "overrules"),
    ],
)
def test_an_option_that_does_nothing_is_pointed_out(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        read(options)
    assert caught[0].filename == __file__


def test_transition_counts_agree_with_a_cross_table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": rng.integers(9, size=200), "t": rng.random(200)})
    frame["y"] = rng.choice([*STATES, "alive", None], 200)
    options = {"states": STATES, "censored": {"alive": STATES[:2]}}
    counts = ct.transition_counts(read(options, **frame))
    seen = frame[frame["y"].isin(STATES)].sort_values("t")
    expected = pd.crosstab(seen["y"], seen.groupby("id")["y"].shift(-1)).loc[STATES, STATES]
    assert counts.values.tolist() == expected.values.tolist()
    assert (counts.index.name, counts.columns.name, list(counts)) == ("from", "to", STATES)


def test_transition_counts_sort_numbers_and_count_known_rows():
    assert list(ct.transition_counts(ct.Data([0, 1, 2], [10, 2, 2]))) == [2, 10]
    data = read({"states": STATES, "known": "sure"}, sure=[1, 0, 0, 1, 0])
    assert ct.transition_counts(data).values.tolist() == [[1, 1, 0], [0, 0, 1], [0, 0, 0]]
    with pytest.raises(ct.DataError, match="measurements"):
        ct.transition_counts(ct.Data(range(2000), np.linspace(0, 1, 2000)))
