"""predict, compare, check and drawn paths, on histories whose estimates are closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from .examples import MODEL, prepared

# Women have 2 jumps in 4 units of time at risk, and men 2 in 1.
STAYS = "id,from,to,start,stop,sex\n1,A,B,0,1,F\n2,A,B,0,2,F\n3,A,,0,1,F\n"
STAYS += "4,A,B,0,0.5,M\n5,A,B,0,0.5,M\n"
WOMAN = ("predict", "sex.json", "--covariate", "sex=F")
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def study(lasting):
    lasting.write("stays.csv", STAYS)
    for name, flags in ("plain", ()), ("sex", ("--covariate", "sex")):
        lasting("init", "stays.csv", *flags, "--out", f"{name}.toml")
        assert lasting("fit", f"{name}.toml", "--out", f"{name}.json").status == 0
    return lasting


@pytest.mark.parametrize(
    ("flags", "column", "expected"),
    [
        ("--life-expectancy", "total", 2),
        ("--life-expectancy --at 1 --discount 0.5", "A", 1 - np.exp(-1)),
        ("--time-in-states --at inf --discount 0.5", "B", 1),
        ("--entries --at 2", "B", 1 - np.exp(-1)),
        ("--first-passage b --at 2", "probability", 1 - np.exp(-1)),
        ("--mean-passage B", "mean time", 2),
        ("--mean-stays", "mean stay", 2),
        ("--next-state", "B", 1),
    ],
)
def test_each_prediction(study, flags, column, expected):
    assert_allclose(study(*WOMAN, *flags.split()).table[column][0], expected, 1e-4)


def test_intervals_by_the_delta_method_and_by_draws(study):
    """The log of a rate from two events has the variance 1 / 2."""
    ends = 2 * np.exp(np.array([-Z, Z]) / np.sqrt(2))
    for flags, tolerance in (["--intervals"], 1e-3), (["--draws", 4000], 0.1):
        table = study(*WOMAN, "--life-expectancy", *flags).table
        assert table["state"].tolist() == ["A", "total"]
        assert_allclose(table[["lower", "upper"]], [ends, ends], tolerance)
    table = study(*WOMAN, "--at", 2, "--level", 0.5).table
    assert table.iloc[2:, 3:].to_numpy().tolist() == [[0, 0, 0, 0], [1, 0, 1, 1]]
    assert 0.15 < table["lower"][0] < np.exp(-1) < table["upper"][0] < 0.6


@pytest.mark.slow
def test_a_stay_under_way(ctsmc):
    prepared(ctsmc, MODEL.replace('"Exponential", rate', '"Weibull", shape = 2, scale'))
    done = ctsmc("predict", "model.toml", "--at", 1, "--elapsed", 0.5)
    assert_allclose(done.table["A"][0], np.exp(0.25 - 2.25), 1e-7)


def test_compare(study):
    done = study("compare", "sex.json", "plain.json")
    scores = [2 * np.log(0.5) + 2 * np.log(2) - 4, 4 * np.log(0.8) - 4]
    gain = 2 * (scores[0] - scores[1])
    assert_allclose(done.table["log_likelihood"], scores, atol=1e-3)
    assert_allclose(done.table["delta_aic"], [2 - gain, 0], atol=1e-3)
    assert_allclose(done.table["p_value"], [stats.chi2.sf(gain, 1), np.nan], 1e-4)
    assert "prefers plain.json" in done.err


def test_fits_of_different_data_are_not_compared(study):
    study("fit", "plain.toml", "--only", 1, "--only", 2, "--out", "some.json")
    assert "different data" in study.refusal("compare", "sex.json", "some.json")


def test_check_counts_the_hazard_that_was_run(ctsmc):
    table = prepared(ctsmc)("check", "model.toml", "--all-jumps-seen").table
    assert table.iloc[0, :5].tolist() == ["A", "B", 2, 4, -1]
    table = ctsmc("check", "model.toml", "--all-jumps-seen", "--residuals").table
    assert table["residual"].dropna().tolist() == [1] * 4


def test_check_sees_a_wrong_shape_where_the_totals_agree(ctsmc):
    rows = (f"{k},0,A\n{k},{time},B\n" for k, time in enumerate(np.linspace(0.9, 1.1, 60)))
    done = prepared(ctsmc, table="id,t,y\n" + "".join(rows))(
        "check", "model.toml", "--all-jumps-seen"
    )
    assert done.table["residual"][0] == 0 and "does not describe the transitions A → B" in done.err


@pytest.mark.slow
def test_drawn_paths_jump_as_the_posterior_says(ctsmc):
    stays = prepared(ctsmc)("decode", "model.toml", "--only", 3, "--draws", 2000).table
    jumps = stays.query("state == 'B'")["start"]
    assert len(jumps) == 2000 and stats.kstest(jumps, stats.truncexpon(1).cdf).pvalue > 1e-3


def test_a_regression_and_a_factor_in_the_model_file(study):
    text = study.read("plain.toml").replace("# [regression]", '[regression]\nrate = ["sex"]')
    study.write("regressed.toml", text)
    table = study("fit", "regressed.toml", "--out", "regressed.json", "--table", "-").table
    assert table["parameter"].tolist() == ["rate[A->B]", "sex=M:rate[A->B]"]
    assert_allclose(table["estimate"], [0.5, np.log(4)], atol=1e-4)
    found = study("predict", "regressed.json", "--mean-stays", "--covariate", "sex=M").table
    assert_allclose(found["mean stay"][0], 0.5, 1e-4)


def test_a_trend_in_the_model_file(study):
    """Up to 0.75 there are 2 jumps in 3.25 units of time at risk, and after it 2 in 1.75."""
    study.write("steps.toml", study.read("plain.toml") + "[trend]\nknots = [0.75]\n")
    table = study("fit", "steps.toml", "--out", "steps.json", "--table", "-").table
    assert_allclose(table["estimate"], [2 / 3.25, np.log(3.25 / 1.75)], atol=1e-4)
    assert "--start-time" in study.refusal("predict", "steps.json", "--at", 1)
    found = study("predict", "steps.json", "--at", 1, "--start-time", 0.5).table
    assert_allclose(found["A"][0], np.exp(-0.25 * 2 / 3.25 - 0.75 * 2 / 1.75), 1e-4)


def test_rounding_is_not_printed(ctsmc):
    done = prepared(ctsmc)("predict", "model.toml", "--at", 8.500000000000002, 1 / 3)
    assert [line.split(",")[0] for line in done.out.split()[1::2]] == ["8.5", repr(1 / 3)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("predict sex.json --at 1", "--covariate sex=LABEL"),
        ("predict sex.json --at 1 --covariate sex=X", "labels are 'F', 'M'"),
        ("predict plain.json", "give the times with --at"),
        ("predict plain.json --at inf", "--first-passage"),
        ("predict plain.json --at 1 --mean-stays", "leave --at out"),
        ("predict plain.json --at 1 --discount 0.1", "--discount goes with"),
        ("predict plain.json --at 1 --level 95", "write 0.9"),
        ("predict plain.json --at 1 --start-time 5", "has none"),
        ("predict plain.json --mean-passage C", "no state 'C'"),
        ("predict plain.json --mean-stays --plot a.png", "curves over time"),
        ("compare plain.json", "two or more"),
        ("compare plain.json sex.toml", "needs a saved fit"),
        ("compare plain.json sex.json --out stays.csv", "also an input"),
        ("decode plain.json --draws 0", "1 or more"),
        ("decode plain.json --draws 5 --jumps 1", "for the best path"),
        ("report plain.toml", "needs a saved fit"),
        ("report plain.json --out report.pdf", "web page"),
        ("report plain.json --at 0", "above 0"),
    ],
)
def test_a_mistake_gets_its_remedy(study, words, message):
    assert message in study.refusal(*words.split())
