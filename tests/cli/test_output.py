"""Outputs are whole or absent, never replace an input, and keep labels as text."""

import errno
import os
from xml.etree import ElementTree

import pandas as pd
import pytest

import ctsmc_jax as ct

from .examples import COLUMNS, MODEL, TABLE, prepared

FORMULA, MARKUP = "=1+1", "<b>$x^$"


@pytest.fixture
def awkward(ctsmc):
    def relabelled(text):
        return text.replace("A", FORMULA).replace("B", MARKUP)

    return prepared(ctsmc, relabelled(MODEL), relabelled(TABLE).replace("\n1,", "\n@$y$,"))


def test_a_spreadsheet_finds_no_formula_in_a_table(awkward):
    table = awkward("smooth", "model.toml").table
    assert table.columns.tolist() == ["subject", "time", "'" + FORMULA, MARKUP]
    assert table["subject"][0] == "'@$y$"


@pytest.mark.parametrize("name", ["drawn.csv", "drawn.tsv", "drawn.parquet"])
def test_labels_are_read_back_as_they_were(awkward, name):
    assert awkward("simulate", "model.toml", "--at", 0, 50, "--out", name).status == 0
    data = ct.read_table(awkward.folder / name, time="t", value="y")
    assert [data.levels[0][int(code)] for code in data.values] == [FORMULA, MARKUP]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["fit"], {f"{FORMULA} → {MARKUP}"}),
        (["smooth"], {FORMULA, MARKUP, "subject @$y$"}),
        (["decode"], {FORMULA, MARKUP, "@$y$"}),
        (["predict", "--at", 1], {MARKUP, f"from {FORMULA}"}),
    ],
)
def test_pictures_show_labels_as_typed(awkward, words, expected):
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert awkward(words[0], "model.toml", *words[1:], "--plot", "picture.svg").status == 0
    assert expected <= set(ElementTree.fromstring(awkward.read("picture.svg")).itertext())


def test_a_terminal_gets_no_control_codes(ctsmc):
    prepared(ctsmc, table=TABLE.replace("\n4,0,A\n4,1,B", "\n\x1b[2J,0,B\n\x1b[2J,1,A"))
    assert r"subject \x1b[2J" in ctsmc.refusal("smooth", "model.toml")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("smooth model.toml --out visits.csv", "is also an input"),
        ("fit model.toml --out ./model.toml", "is also an input"),
        ("fit model.toml --out a.json --table a.json", "is also the file of --out"),
        ("fit model.toml --out fit.csv", "--table writes a table"),
        ("smooth model.toml --out nowhere/a.csv", "does not exist"),
        ("smooth model.toml --out .", "is a folder"),
        ("smooth model.toml --out a.xlsx", ".csv, .tsv or .parquet"),
        ("smooth model.toml --plot a.bmp", ".png, .pdf or .svg"),
        ("init visits.csv --out model.toml", "--force"),
    ],
)
def test_a_bad_name_is_refused_and_nothing_is_touched(ctsmc, words, message):
    assert message in prepared(ctsmc).refusal(*words.split())
    assert {path.name: path.read_text() for path in ctsmc.folder.iterdir()} == {
        "model.toml": MODEL,
        "visits.csv": TABLE,
    }


@pytest.mark.parametrize(
    "words",
    [
        ("init", "visits.csv", *COLUMNS, "--force", "--out", "old.toml"),
        ("fit", "model.toml", "--out", "old.json"),
        ("score", "model.toml", "--out", "old.csv"),
        ("score", "model.toml", "--out", "old.parquet"),
        ("predict", "model.toml", "--at", 1, "--plot", "old.png"),
    ],
)
def test_a_full_disk_leaves_the_old_file(ctsmc, monkeypatch, words):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    prepared(ctsmc).write(words[-1], "old")
    monkeypatch.setattr(os, "fsync", full)
    done = ctsmc(*words)
    assert done.status == 1 and "No space left" in done.err and words[-1] in done.err
    assert ctsmc.read(words[-1]) == "old" and len(list(ctsmc.folder.iterdir())) == 3


def test_every_kind_of_table_holds_the_same(ctsmc):
    expected = prepared(ctsmc)("smooth", "model.toml").table
    for name, read in {"a.tsv": pd.read_table, "a.parquet": pd.read_parquet}.items():
        assert ctsmc("smooth", "model.toml", "--out", name).out == ""
        pd.testing.assert_frame_equal(read(ctsmc.folder / name), expected)
