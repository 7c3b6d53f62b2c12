import datetime
import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctsmc_jax as ct
from ctsmc_jax._infer.readings import encode
from ctsmc_jax._io.tables.formats import files

from .examples import workbook

CLEAN = "id,t,state,dose\n1,0,well,1200.5\n1,1.5,,3\n1,2.25,sévère,\n2,0,well,-0.75\n"
NAMES = {"time": "t", "value": "state", "subject": "id"}
MODEL = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]], states=["well", "sévère"]))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac": unicodedata.normalize("NFD", CLEAN.replace("\n", "\r")),
    "decimal commas": EUROPEAN,
    "grouped digits": EUROPEAN.replace("1200", "1.200"),
    "quoted digits": CLEAN.replace("1200.5", '"1,200.5" ').replace("-", "\u2212"),
    "title": 'sep=,\nVisits, by "state"\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n") + "# the end\n",
    "spaces and capitals": CLEAN.upper().replace(",", " , "),
    "words for missing": CLEAN.replace(",,", ",NA,").replace(",\n", ",.\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "header repeated": CLEAN.replace("2,0,", "id,t,state,dose\n2.0,0,"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "visits"

    def read(content, **options):
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ct.read_table(path, **NAMES | options)

    return read


def assert_clean(data):
    assert data.labels.subjects.tolist() == [1, 2]
    assert data.times.tolist() == [0, 1.5, 2.25, 0]
    np.testing.assert_array_equal(encode(MODEL, data), [0, np.nan, 1, 0])
    np.testing.assert_array_equal(data.visits.covariates["dose"], [1200.5, 3, np.nan, -0.75])


ROWS = [
    ["id", "t", "state", "dose"],
    [1, 0, "well", 1200.5],
    [1, 1.5, None, 3],
    ["1", "2.25", "sévère", None],
    [2, 0, "well", -0.75],
]


def with_times(*times):
    return "id;t;state\n" + "".join(f"1;{time};well\n" for time in times)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table(read, spelling):
    assert_clean(read(SPELLINGS[spelling], covariates=["dose"]))


def test_parquet(read):
    frame = pd.DataFrame(ROWS[1:], columns=["ID", "t", "state", "dose"])
    assert_clean(read(frame.astype({"ID": int, "t": float}).to_parquet, covariates=["dose"]))


def test_the_sheet_with_the_columns_is_found(read):
    book = workbook(notes=[["about this study"]], visits=[["Title"], [], *ROWS])
    assert_clean(read(book.save, covariates=["dose"]))
    twins = workbook(first=ROWS[:2], second=ROWS)
    with pytest.raises(ct.DataError, match="choose with sheet="):
        read(twins.save)
    assert_clean(read(twins.save, covariates=["dose"], sheet="Second"))


def test_a_workbooks_dates_may_be_typed_or_text(read):
    days = [datetime.date(2024, 2, 28), datetime.datetime(2024, 3, 1, 12), "13/03/2024"]
    book = workbook(visits=[ROWS[0][:3], *([1, day, "well"] for day in days)])
    assert read(book.save).times.tolist() == [0, 2.5, 14]


def test_a_formula_without_a_result_is_pointed_out(read):
    with pytest.warns(UserWarning, match="the cell C2"):
        read(workbook(visits=[ROWS[0], [1, 0, "=1+1", 0]]).save)


def test_a_code_page_is_never_guessed_in_silence(read):
    with pytest.warns(UserWarning, match="line 4.*encoding="):
        assert_clean(read(CLEAN.encode("cp1252"), covariates=["dose"]))
    cyrillic = CLEAN.replace("sévère", "болен").encode("cp1251")
    with pytest.raises(ct.DataError, match=r"line 4.*encoding="):
        read(cyrillic)
    assert read(cyrillic, encoding="cp1251").levels == (("well", "болен"),)


@pytest.mark.parametrize(
    "times",
    [
        ("2024-02-03", "2024-03-13"),
        ("2024/2/3", "2024/3/13"),
        ("20240203", "20240313"),
        ("03/02/2024", "13/03/2024"),
        ("2/3/24", "3/13/24"),
        ("03.02.2024", "13.03.2024"),
        ("3 February 2024", "13-Mar-24"),
        ("Feb 3rd, 2024", "Wednesday, March 13, 2024"),
        ("03FEB2024", "13MAR2024"),
        ("2/3/2024 12:00 AM", "3/13/2024 0:00:00"),
        ("2024-02-03T01:00+01:00", "2024-03-13T00:00:00.000Z"),
        ("0:00", "936:00:00"),
    ],
)
def test_the_usual_spellings_of_dates(read, times):
    assert read(with_times(*times)).visits.gap.tolist() == [0, 39]


@pytest.mark.parametrize(
    ("times", "option", "answers"),
    [
        (("03/04/2024", "04/04/2024"), "date_order", {"dmy": 1, "mdy": 31}),
        (("0", "1.250"), "decimal", {".": 1.25, ",": 1250}),
        (("0", "1,250"), "decimal", {".": 1250, ",": 1.25}),
    ],
)
def test_what_is_ambiguous_is_settled_by_the_option_named(read, times, option, answers):
    with pytest.raises(ct.DataError, match=rf"line \d, column 't'.*{option}="):
        read(with_times(*times))
    for choice, gap in answers.items():
        assert read(with_times(*times), **{option: choice}).visits.gap[1] == gap


def test_another_column_can_show_the_decimal_mark(read):
    with pytest.warns(UserWarning, match="'1.250' is read as 1250, since '0,5'"):
        assert read("id\tt\tstate\n1\t1.250\t0,5\n").times.tolist() == [1250]


def test_subjects_that_are_spelled_nearly_alike_are_not_guessed(read):
    table = "id,t,state\n007,0,well\n7,1,well\np,0,well\nP,1,well\n"
    with pytest.raises(ct.DataError, match=r"line 3.*similar_subjects="):
        read(table)
    assert read(table, similar_subjects="same").labels.subjects.tolist() == ["007", "p"]
    assert read(table, similar_subjects="different").n_subjects == 4


def test_a_state_may_be_called_na_or_none(read):
    table = "id,t,state\n1,0,NA\n1,1,none\n"
    assert read(table).levels == (("none",),)
    assert read(table, states=["NA", "none"]).levels == (("NA", "none"),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,t,state\n", "no rows"),
        ("id,t,stat\n1,0,1\n", "did you mean 'stat'"),
        ("id,t,t,state\n1,0,0,1\n", "2 columns named 't'"),
        ("id,t,state\n1,0,5,well\n", "line 2.*decimal comma"),
        ("id,t,state\n1,0,well\n1,1", "line 3.*3 fields"),
        ('id,t,state\n1,0,"well\n1,1,well\n', "line 2.*quotation mark"),
        ("id,t,state\n1,0,well\nTotal,,\n", "line 3.*time is missing"),
        ("id,t,state\n1.23E+11,0,well\n", "lost digits"),
        (with_times("0", "1", "2024-01-01"), "line 4.*among numbers"),
        (with_times("2024-01-01", "2024-02-30"), "line 3.*nor a date"),
        (with_times("13/01/2024", "01/14/2024"), "spelled like the others"),
        (with_times("13/01/67", "13/01/70"), "either century"),
        ((CLEAN + "2,1,é,0\n").encode() + b"2,2,\xe9,0\n", "line 7.*not UTF-8"),
        (b"PAR1 cut off", "as Parquet"),
        (b"PK\x03\x04 cut off", "as a workbook"),
        # Named, since workers must agree on a case's name and gzip's header holds the time.
        pytest.param(gzip.compress(CLEAN.encode())[:-9], "cannot be read", id="gzip cut off"),
    ],
)
def test_faults_are_named_with_their_line(read, content, message):
    with pytest.raises(ct.DataError, match=message):
        read(content)


def test_a_spreadsheets_day_numbers_are_not_taken_for_years(read):
    with pytest.raises(ct.DataError, match="format the column as dates"):
        read(with_times(45296, 45365), time_unit="years")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ct.DataError, match=r"nowhere\.csv cannot be read"):
        ct.read_table(tmp_path / "nowhere.csv", **NAMES)


def test_files_over_the_limit_are_refused(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1000)
    for content in (CLEAN * 100, gzip.compress(CLEAN.encode() * 100)):
        with pytest.raises(ct.DataError, match="limit of 1,000 bytes"):
            read(content)


def test_a_far_off_cell_is_refused_before_the_sheet_is_built(read):
    book = workbook(visits=ROWS)
    book["visits"]["XFD1048576"] = "stray"
    with pytest.raises(ct.DataError, match="1,048,576 rows by 16,384 columns"):
        read(book.save)


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_written_by_pandas_come_back_to_the_last_bit(read, times, marks, encoding):
    frame = pd.DataFrame({"id": "p", "t": times, "state": 0.5})
    data = read(lambda path: frame.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding))
    assert data.times.tolist() == times


CELLS = st.sampled_from(
    [
        *("", "0", "1", "2.5", "1,5", "1,234", "-1", "1e999", "9" * 30, "9" * 19, "NA", "-", "yes"),
        *("2024-01-02", "0001-01-01", "1/2/3", "13/1/24", "2024-01-02T00:00Z", "1:30", '"', "²"),
    ]
) | st.text(max_size=4)


@settings(max_examples=300)
@given(
    st.lists(st.lists(CELLS, min_size=4, max_size=4), max_size=3),
    st.sampled_from(",;\t"),
    st.sampled_from(["covariates", "exact", "weights", "elapsed", "known", "allowed"]),
)
def test_any_table_is_read_or_refused_with_a_data_error(read, rows, delimiter, role):
    text = "\n".join(delimiter.join(row) for row in [ROWS[0], *rows])
    try:
        data = read(text, states=[0], **{role: "dose"})
    except ct.DataError as error:
        assert str(error)
    else:
        assert np.isfinite(data.times).all() and (data.visits.gap >= 0).all()


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@settings(max_examples=200)
@given(
    st.sampled_from(["text", "UTF-16", "Parquet", "workbook"]),
    st.floats(0, 1),
    st.binary(max_size=4),
)
def test_any_damaged_file_is_read_or_refused_with_a_data_error(read, samples, kind, where, damage):
    content = samples[kind]
    cut = int(where * len(content))
    try:
        data = read(content[:cut] + (damage and damage + content[cut + len(damage) :]))
    except ct.DataError as error:
        assert str(error)
    else:
        assert np.isfinite(data.times).all()


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "book.xlsx"
    workbook(visits=ROWS).save(path)
    parquet = pd.DataFrame({"id": [1, 2], "t": [0.0, 1.0], "state": ["a", "b"]}).to_parquet()
    return {
        "text": CLEAN.encode(),
        "UTF-16": CLEAN.encode("utf-16"),
        "Parquet": parquet,
        "workbook": path.read_bytes(),
    }
