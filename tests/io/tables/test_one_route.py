"""A table gives one result, whatever form it comes in."""

import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctsmc_jax as ct

from .examples import FILES, FRAMES, content, in_form, quietly, read_any, readings

NAMES = {"subject": "id", "time": "t", "value": "y"}
FORMS = [*FILES, *FRAMES]
START = datetime.date(2023, 12, 25)
TIMES = {
    "numbers": (lambda day: day / 4, 0.25),
    "dates": (lambda day: START + datetime.timedelta(day), 1),
    "text": (lambda day: f"{START + datetime.timedelta(day):%d %b %Y}", 1),
    "digits": (lambda day: int(f"{START + datetime.timedelta(day):%Y%m%d}"), 1),
}
ROW = st.tuples(
    st.integers(1, 3),
    st.integers(0, 40),
    st.sampled_from(["well", "ill", None]),
    st.sampled_from([1.5, -2.0, 99.9, None]),
    st.sampled_from(["B", "C", None]),
    st.sampled_from([1, 0, None]),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("forms")


@settings(max_examples=12)
@given(st.lists(ROW, max_size=6), st.sampled_from(list(TIMES)))
def test_every_form_gives_what_the_arrays_give(folder, rows, kind):
    rows = [(1, 0, "well", 99.9, "A", 0), (2, 9, "ill", 1.5, "B", 1), *rows]
    subjects, days, values, dose, site, flag = map(list, zip(*rows, strict=True))
    spell, unit = TIMES[kind]
    columns = {"id": subjects, "t": list(map(spell, days)), "y": values}
    columns |= {"dose": dose, "site": site, "seen": flag}
    indicators = {f"site={x}": [s and float(s == x) for s in site] for x in {"B", "C"} & {*site}}
    expected = ct.Data(
        np.multiply(days, unit),
        values,
        subjects=subjects,
        watched=[each == 1 for each in flag],
        covariates={"dose": [None if d == 99.9 else d for d in dose]} | indicators,
    )
    options = {"covariates": ["dose", "site"], "missing": [99.9], "watched": "seen"}
    for form in FORMS:
        data = quietly(read_any, in_form(form, columns, folder), **NAMES | options)
        assert content(data) == content(expected), form


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([20231231, 20240101, 20240100], {}, "(row [234]|line 4).*20240100 is no date"),
        ([20231231, 20240101, 2024011], {}, "2024011 is no date"),
        ([43836, 44242, 45063], {"time_unit": "years"}, "format the column as dates"),
        ([0.0, None, 1.0], {}, "time is missing"),
    ],
)
def test_every_form_has_the_same_checks(tmp_path, form, times, options, message):
    table = in_form(form, {"id": [1, 1, 1], "t": times, "y": [1, 1, 2]}, tmp_path)
    with pytest.raises(ct.DataError, match=message):
        read_any(table, **NAMES | options)


@pytest.mark.parametrize("form", FILES)
def test_every_file_asks_about_similar_subjects(tmp_path, form):
    table = in_form(form, {"id": ["p01", "P01 "], "t": [0, 1], "y": [1, 2]}, tmp_path)
    with pytest.raises(ct.DataError, match="similar_subjects="):
        read_any(table, **NAMES)
    assert read_any(table, **NAMES, similar_subjects="same").n_subjects == 1


@pytest.mark.parametrize("form", ["parquet", "dta", "dict", "pandas", "polars", "arrow"])
def test_codes_match_in_float32(tmp_path, form):
    columns = {"id": [1] * 4, "t": [0, 1, 2, 3], "y": np.float32([80, -9.9, 88.8, 99.9])}
    options = {"missing": -9.9, "censored": {88.8: "A", 99.9: "B"}, "exact_values": 99.9}
    data = quietly(read_any, in_form(form, columns, tmp_path), **NAMES | options, states=["A", "B"])
    assert readings(data) == [80, None, None, None]
    assert data.allowed.astype(int).tolist() == [[1, 1], [1, 1], [1, 0], [0, 1]]
    assert data.visits.exact.tolist() == [False, False, False, True]


@pytest.mark.parametrize("form", ["parquet", "dict", "pandas", "polars", "arrow"])
def test_decimals_are_numbers_and_a_duration_counts_in_the_unit(tmp_path, form):
    columns = {"id": [1, 1], "t": [decimal.Decimal("0.00"), decimal.Decimal("1.50")], "y": [1, 2]}
    columns["wait"] = [datetime.timedelta(days=14), datetime.timedelta(hours=84)]
    data = read_any(in_form(form, columns, tmp_path), **NAMES, covariates="wait", time_unit="weeks")
    assert data.times.tolist() == [0, 1.5]
    assert data.visits.covariates["wait"].tolist() == [2, 0.5]


def test_years_as_a_numpy_duration_and_very_wide_integers():
    years = np.array([0, 2], "timedelta64[Y]")
    data = ct.Data(years, [0, 1], covariates={"age": years}, elapsed=years[1], time_unit="months")
    assert [data.times[1], data.visits.covariates["age"][1], data.elapsed[0]] == [24, 24, 24]
    frame = pl.DataFrame({"id": [7, 7], "t": [0, 3], "y": [1, 2]}).cast(pl.Int128)
    assert content(ct.Data.from_frame(frame, **NAMES)) == content(
        ct.Data([0, 3], [1, 2], subjects=[7, 7])
    )


def test_a_lazy_frame_reads_only_the_named_columns(tmp_path):
    (tmp_path / "late.csv").write_text("id,t,y,note\n" + "1,0,a,1\n" * 200 + "1,1,b,text\n")
    assert len(ct.Data.from_frame(pl.scan_csv(tmp_path / "late.csv"), **NAMES).times) == 201


def test_zones_in_text_count():
    data = ct.Data(["2024-01-01T00:00+02:00", "2024-01-01T00:00Z"], [0, 1], time_unit="hours")
    assert data.times.tolist() == [0, 2]
    assert data.labels.to_numbers(["2024-01-01T01:00:00Z"]).tolist() == [3]
    assert data.labels.from_numbers(data.times)[1] == pd.Timestamp("2024-01-01T00:00Z")
    with pytest.raises(ct.DataError, match="give both a zone"):
        data.labels.to_numbers(["2024-01-01"])


def test_dates_read_from_digits_are_asked_for_in_digits():
    data = ct.Data.from_frame({"id": [1, 1], "t": [20231231, 20240201], "y": [1, 2]}, **NAMES)
    assert data.labels.to_numbers([20240101]).tolist() == [1]


def test_text_and_arrays_import_nothing_slow_and_compile_nothing(tmp_path):
    (tmp_path / "a.csv").write_text("t,y,z\n0,a,u\n1,b,v\n")
    code = f"""if True:
        import sys, jax, numpy as np, ctsmc_jax as ct
        events = []
        jax.monitoring.register_event_duration_secs_listener(lambda *a, **k: events.append(a))
        before = set(sys.modules)
        options = dict(time="t", value="y", covariates=["z"], all_jumps_seen=True)
        ct.Data([0], ["a"])
        ct.Data.from_frame(dict(t=np.arange(2), y=np.arange(2), z=np.ones(2)), **options)
        ct.read_table({str(tmp_path / "a.csv")!r}, **options)
        slow = {{"pandas", "pyarrow", "narwhals", "scipy", "polars", "python_calamine"}}
        print(slow & (set(sys.modules) - before), events)
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set() []"
