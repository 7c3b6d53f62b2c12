"""Every command, on a model whose answers are known in closed form."""

import datetime
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctsmc_jax as ct

from .examples import COLUMNS, MODEL, TABLE, prepared

STAYS = np.exp(-1)


def with_data(*lines, model=MODEL):
    return model.replace("[data]\n", "[data]\n" + "".join(f"{line}\n" for line in lines))


def test_a_saved_fit_finds_its_table_after_both_have_moved(ctsmc, tmp_path):
    prepared(ctsmc)
    done = ctsmc("fit", "model.toml", "--out", "fit.json", "--table", "estimates.csv")
    assert done.status == 0 and "rate[A->B]" in done.out and "0.69315" in done.out
    estimates = pd.read_csv(tmp_path / "estimates.csv")
    assert_allclose(estimates.loc[0, ["estimate", "se"]].tolist(), [np.log(2), 0.5], 1e-4)
    assert ct.load(tmp_path / "fit.json").converged

    (tmp_path / "away").mkdir()
    for name in ("fit.json", "visits.csv"):
        (tmp_path / name).rename(tmp_path / "away" / name)
    assert_allclose(ctsmc("score", "away/fit.json").table, [[4, 8, 4 * np.log(0.5)]])


def test_values_that_the_file_leaves_out_come_from_the_data_in_any_unit(ctsmc):
    prepared(ctsmc, MODEL.replace(", rate = 1", ""), TABLE.replace(",1,", ",31536000,"))
    estimates = ctsmc("fit", "model.toml", "--table", "-").table
    assert_allclose(estimates["estimate"], np.log(2) / 31536000, 1e-5)


def test_a_fit_that_runs_off_says_so(ctsmc):
    done = prepared(ctsmc, table=TABLE.replace("B", "A"))("fit", "model.toml")
    assert done.status == 0 and "not converged" in done.err and "rate[A->B]" in done.out


def test_score_gives_minus_infinity_and_the_reason(ctsmc):
    prepared(ctsmc).write("other.csv", TABLE.replace("4,0,A\n4,1,B", "4,0,B\n4,1,A"))
    done = ctsmc("score", "model.toml", "--per-subject", "other.csv")
    assert_allclose(done.table["log_likelihood"], [-1, -1, np.log(1 - STAYS), -np.inf])
    assert "subject 4, time 1.0: 'A' cannot follow 'B'" in done.err


def test_smooth_and_filter_between_and_after_the_rows(ctsmc):
    words = ("smooth", "model.toml", "--only", 3, "--only", 1, "--at", 0.5, 2)
    smoothed = prepared(ctsmc)(*words).table
    assert smoothed["subject"].tolist() == [3, 3, 1, 1]
    assert_allclose(smoothed["A"], [(STAYS**0.5 - STAYS) / (1 - STAYS), 0, 1, STAYS], atol=1e-9)
    assert_allclose(ctsmc(*words, "--filter").table["A"][0], STAYS**0.5)


def test_dates_go_in_and_come_back(ctsmc):
    table = TABLE.replace(",0,", ",01/03/2024,").replace(",1,", ",08/03/2024,")
    prepared(ctsmc, with_data('time_unit = "weeks"'), table)
    assert "--date-order" in ctsmc.refusal("smooth", "model.toml")
    words = ("smooth", "model.toml", "--date-order", "dmy", "--only", 1, "--at")
    ahead = ctsmc(*words, datetime.date(2024, 3, 15)).table
    assert ahead["time"].tolist() == ["2024-03-15"]
    assert_allclose(ahead["A"], STAYS)
    assert "takes dates too" in ctsmc.refusal(*words, 2)


def test_decode_puts_an_exact_jump_at_its_row(ctsmc):
    stays = prepared(ctsmc)("decode", "model.toml", "--exact-value", "B").table
    assert stays.to_numpy().tolist()[1:4] == [[2, "A", 0, 1], [3, "A", 0, 1], [3, "B", 1, 1]]


def test_predict_with_a_covariate(ctsmc):
    prepared(ctsmc, MODEL + '[covariates]\n"my dose" = { "A -> B" = 0.5 }')
    advice = ctsmc.refusal("predict", "model.toml", "--at", 1).partition(" with ")[2]
    words = ("predict", "model.toml", *shlex.split(advice.replace("NUMBER", "2")), "--at", 1, 2)
    survival = np.exp(-np.e * np.array([1, 2]))
    assert_allclose(ctsmc(*words).table["A"][::2], survival)
    assert_allclose(ctsmc(*words, "--time-in-states").table["A"][::2], (1 - survival) / np.e)


SIMULATE = ("simulate", "model.toml", "--at", 0, 0.5, 1, "--subjects", 1000)


def test_simulate_is_seeded_and_has_the_models_frequencies(ctsmc):
    drawn = prepared(ctsmc)(*SIMULATE)
    assert drawn == ctsmc(*SIMULATE) and drawn.out != ctsmc(*SIMULATE, "--seed", 1).out
    shares = (drawn.table["y"] == "A").groupby(drawn.table["t"]).mean()
    assert_allclose(shares, [1, STAYS**0.5, STAYS], atol=0.06)
    assert set(ctsmc(*SIMULATE, "--initial", "b").table["y"]) == {"B"}


@pytest.mark.parametrize("line", ['exact_values = ["B"]', "all_jumps_seen = true"])
def test_simulate_gives_a_row_to_each_jump_that_the_file_calls_exact(ctsmc, line):
    table = prepared(ctsmc, with_data(line))(*SIMULATE, "--paths", "paths.csv").table
    stays = pd.read_csv(ctsmc.folder / "paths.csv").query("state == 'B'")
    first = table.query("y == 'B'").groupby("id")["t"].min()
    assert len(first) > 500 and first.to_dict() == stays.set_index("subject")["start"].to_dict()


def test_simulate_draws_no_reading_where_there_is_none(ctsmc):
    model = with_data('censored = { 999 = ["B"] }', 'no_reading = ["B"]')
    table = prepared(ctsmc, model + '[emission]\ntype = "Normal"\nmean = [0, 0]\nsd = 1')
    last = table(*SIMULATE).table.query("t == 1")["y"]
    assert_allclose((last != 999).mean(), STAYS, atol=0.06)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("smoth model.toml", "did you mean smooth?"),
        ("fit nowhere.toml", "nowhere.toml: No such file"),
        ("fit visits.csv model.toml", "it comes second"),
        ("score model.toml nowhere.csv", "nowhere.csv cannot be read"),
        ("score model.toml --time tt", "has no column 'tt'"),
        ("score model.toml --only 9", "there is no subject '9'"),
        ("score model.toml --tol -1", "tol"),
        ("smooth model.toml --at soon", "give numbers"),
        ("predict model.toml --at 1,2", "separate times with spaces"),
        ("predict model.toml --at -1", "0 or more"),
        ("predict model.toml --at 1 --covariate age=1", "which are none"),
        ("simulate model.toml --at 0 --subjects 0", "subjects"),
        ("simulate model.toml --at 0 1 --subjects 1000000000000", "over the limit"),
        ("simulate model.toml --at 0 --initial C", "the states are 'A', 'B'"),
        ("decode model.toml --jumps 100000000000", "jumps"),
        ("fit model.toml --only 1 --robust", "only one"),
    ],
)
def test_a_mistake_gets_one_message(ctsmc, words, message):
    assert message in prepared(ctsmc).refusal(*words.split())


def test_a_model_without_values_is_only_fitted(ctsmc):
    prepared(ctsmc, MODEL.replace(", rate = 1", ""))
    assert "no value to rate[A->B]" in ctsmc.refusal("score", "model.toml")


def test_a_model_from_python_takes_its_columns_from_the_flags(ctsmc):
    model = ct.Model(ct.CompetingRisks({("A", "B"): ct.Exponential(rate=1)}))
    ct.save(prepared(ctsmc).folder / "saved.json", model)
    assert "give DATA" in ctsmc.refusal("score", "saved.json")
    score = ctsmc("score", "saved.json", "visits.csv", *COLUMNS).table["log_likelihood"]
    assert_allclose(score, 2 * np.log(STAYS * (1 - STAYS)))
