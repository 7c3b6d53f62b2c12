"""The ways in which files of each kind go wrong."""

import bz2
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import ctsmc_jax as ct

from .examples import quietly, readings, workbook

NAMES = {"subject": "id", "time": "t", "value": "y"}
PLAIN = "id,t,y\n1,0,well\n1,1.5,ill\n"
ROWS = [["id", "t", "y", "note"], [1, 0, "well", "a"], [1, 1.5, "ill", "b"], [1, 2, "ill", "c"]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        if hasattr(content, "save"):
            content.save(path)
        elif callable(content):
            content(str(path))
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return quietly(ct.read_table, path, **NAMES | options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        bz2.compress(PLAIN.encode()),
        lzma.compress(PLAIN.encode()),
        '"id" "t" "y"\n"1" 1 0 "well"\n"7" 1 1.5 "ill"\n',
        '"id"\t"t"\t"y"\n"a"\t1\t0\t"well"\n"b"\t1\t1.5\t"ill"\n',
        "id,t,y\n1,04MAR2024:00:00:00,well\n1,05mar24:12:00:00.000,ill\n",
        'id,t,y,note\n1,0,well,"seen on 3 May,\nand again"\n1,1.5,ill,\n',
    ],
    ids=["bzip2", "xz", "R", "R with tabs", "SAS", "a long note"],
)
def test_more_spellings_of_text(read, content):
    data = read(content)
    assert (data.times.tolist(), readings(data)) == ([0, 1.5], ["well", "ill"])


@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("label", ["y", "id", "site=A"])
def test_labels_are_no_evidence_of_a_decimal_mark(read, delimiter, label):
    rows = [["id", "t", "y", "site"], ["1", "54.250", "1", "A"], ["1", "55.125", "2", "A"]]
    rows[2][rows[0].index(label.partition("=")[0])] = '"1,2"'
    data = read("\n".join(map(delimiter.join, rows)), covariates="site=A")
    assert data.times.tolist() == [54.25, 55.125]


def test_a_code_with_a_comma_stays_a_code_beside_decimal_commas(read):
    options = {"states": [1, 2, 3], "censored": {"1,2": [1, 2]}, "covariates": "z", "missing": 9.9}
    data = read("id;t;y;z\n1;0;1;9,9\n1;1,5;1,2;1\n", **options)
    assert data.allowed[1].tolist() == [True, True, False]
    np.testing.assert_equal(data.visits.covariates["z"], [np.nan, 1])


@pytest.mark.parametrize(("times", "mark"), [(("1,5", "2.250"), ","), (("1.5", "2,250"), ".")])
def test_mixed_marks_are_quoted_until_the_mark_is_given(read, times, mark):
    text = "id;t;y\n" + "".join(f"1;{time};well\n" for time in times)
    with pytest.raises(UserWarning, match=f"'{times[1]}' is read as 2250, since '{times[0]}'"):
        read(text)
    assert read(text, decimal=mark).times.tolist() == [1.5, 2250]


@pytest.mark.parametrize("mark", "/- ")
def test_years_of_two_digits_may_come_first(read, mark):
    text = "id,t,y\n1,20/01/06,well\n1,21/02/15,ill\n".replace("/", mark)
    with pytest.raises(ct.DataError, match='date_order="dmy" or "ymd"'):
        read(text)
    assert read(text, date_order="ymd").times.tolist() == [0, 406]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (PLAIN.replace("\n1,", f"\n{x},"), "lost digits")
            for x in ("1.23e+11", "1.2E11", "1e+15")
        ),
        (
            'id\tt\ty\tnote\n1\t0\twell\t"\n1\t1\till\t"\n',
            "line 2.*swallows the rows down to line 3",
        ),
        ('id,note,t,y\n1,",0,well\n1,x,1,well\n1,",2,ill\n', "line 2.*down to line 4"),
        ('<table border="1">\n<tr><th>id</th></tr></table>', "web page"),
        ('<?xml version="1.0"?><Workbook/>'.encode("utf-16"), "web page"),
        (bz2.compress(PLAIN.encode())[:-5], "cannot be read"),
        (b"$FL2@(#) SPSS DATA FILE cut off", "as a file of SPSS"),
        (b"RDX3\nX\n\0\0\0\3 cut off", "as a file of R"),
    ],
)
def test_the_cause_is_named(read, content, message):
    with pytest.raises(ct.DataError, match=message):
        read(content)


def test_a_merged_range_holds_its_value_throughout(read):
    book = workbook(visits=[["A title"], *ROWS])
    for merged in ("A1:D1", "A3:A5", "C4:C5"):
        book["visits"].merge_cells(merged)
    data = read(book)
    assert (data.n_subjects, readings(data)) == (1, ["well", "ill", "ill"])


@pytest.mark.parametrize("field", ["#DIV/0!", "#REF!", "=1+1"])
def test_only_errors_in_used_fields_are_pointed_out(read, field):
    book = workbook(visits=ROWS, sums=[[field]])
    book["visits"]["D2"], book["visits"]["C4"] = field, "#N/A"
    assert readings(read(book)) == ["well", "ill", None]
    book["visits"]["C3"] = field
    with pytest.raises(UserWarning, match=r"the cell C3.*1 in all"):
        read(book)


def test_a_stray_field_refuses_only_its_own_sheet(read):
    book = workbook(visits=ROWS, other=[])
    book["other"]["AZ1000000"] = "stray"
    assert len(read(book).times) == len(read(book, sheet="visits").times) == 3
    book["visits"]["AC1000000"] = "stray"
    with pytest.raises(ct.DataError, match=r"reaches to AC1000000.*delete stray"):
        read(book, sheet="visits")


def open_document(rows):
    def write(path):
        spaces = " ".join(
            f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
            for name in ("office", "table", "text")
        )
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr(
                "content.xml",
                f"<office:document-content {spaces}><office:body><office:spreadsheet>"
                f'<table:table table:name="visits">{"".join(rows)}</table:table>'
                "</office:spreadsheet></office:body></office:document-content>",
            )

    return write


def test_an_open_document_sheet(read):
    def row(*fields, rows=1):
        repeats = f'table:number-rows-repeated="{rows}"'
        return f"<table:table-row {repeats}>{''.join(fields)}</table:table-row>"

    def field(text, more=""):
        tag = "table:table-cell"
        return f'<{tag} office:value-type="string" {more}><text:p>{text}</text:p></{tag}>'

    rows = [
        row(*map(field, ["id", "t", "y"])),
        row(field(1, 'table:number-rows-spanned="2"'), field(0), field("well")),
        row("<table:covered-table-cell/>", field(1.5), field("ill")),
    ]
    assert read(open_document(rows)).visits.gap.tolist() == [0, 1.5]
    far = [row("<table:table-cell/>", rows=10**6), row(*map(field, range(50)))]
    with pytest.raises(ct.DataError, match="delete stray"):
        read(open_document(rows + far))


CODED = pd.DataFrame({"id": 1, "t": [0.0, 1, 2], "y": [1, 9, 2], "sex": [2, 2, 1], "z": [5, 8, 7]})
WORDS = {"y": {1: "well", 2: "ill", 9: "refused"}, "sex": {1: "male", 2: "female"}, "z": {8: "top"}}


def spss(path):
    pyreadstat.write_sav(CODED, path, variable_value_labels=WORDS, missing_ranges={"y": [9]})


def stata(path):
    tagged = CODED.assign(y=pd.Series([1, "a", 2], dtype=object))
    pyreadstat.write_dta(
        tagged, path, variable_value_labels=WORDS, missing_user_values={"y": ["a"]}
    )


@pytest.mark.parametrize("write", [spss, stata])
def test_value_labels_and_missing_codes(read, write):
    data = read(write, covariates=["sex", "z"])
    assert readings(data) == ["well", None, "ill"]
    assert {name: column.tolist() for name, column in data.visits.covariates.items()} == {
        "sex=female": [1, 1, 0],
        "z": [5, 8, 7],
    }
    coded = read(write, states=[1, 2], covariates="sex=1")
    assert readings(coded) == [1, None, 2]
    assert coded.visits.covariates["sex=1"].tolist() == [0, 0, 1]
    for missing in (2, "ill"):
        assert readings(read(write, missing=missing)) == ["well", None, None]


def test_a_sas_transport_file(read):
    data = read(lambda path: pyreadstat.write_xport(CODED.assign(y=[1, np.nan, 2]), path))
    assert readings(data) == [1, None, 2]


def test_r_files(read):
    frame = CODED.assign(y=pd.Categorical(["well", None, "ill"], ["well", "ill"]))
    data = read(lambda path: rdata.write_rds(path, frame), covariates="y")
    assert readings(data) == ["well", None, "ill"] and list(data.visits.covariates) == ["y=ill"]

    graded = frame.assign(z=pd.Categorical(["1", "2", "3"]))
    data = read(lambda path: rdata.write_rds(path, graded), covariates="z")
    assert list(data.visits.covariates) == ["z=2", "z=3"]

    def workspace(path):
        rdata.write_rda(path, {"all": frame, "some": frame[:2], "n": 3})

    with pytest.raises(ct.DataError, match="'all', 'some'; choose with sheet="):
        read(workspace)
    assert len(read(workspace, sheet="some").times) == 2


def test_without_its_reader_a_file_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ct.DataError, match=r"ctsmc-jax\[stats\]"):
        read(spss)


def test_the_files_that_no_library_here_can_write(shared):
    def read(name):
        return quietly(ct.read_table, shared / "files" / name, **NAMES | {"value": "stage"})

    with pytest.raises(UserWarning, match="the cell C3"):
        read("err.xls")
    assert readings(read("emptyformula.xlsx"))[1] is None
    assert read("builtin31.xlsx").times[1] == 406
    assert read("spill_unused.xlsx").times[1] == 1.5
