"""Event histories, factors and spaced rows, from `init` to a fit."""

import csv
import json
import os
import re
import shlex
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctsmc_jax as ct

from .examples import COLUMNS, MODEL, prepared

# Two jumps in 4 units of time at risk at site A, and two in 1 at site B.
SHAPES = {
    "stays": (
        "id,from,to,start,stop,site\n1,A,B,0,1,A\n2,A,B,0,2,A\n3,A,,0,1,A\n"
        "4,A,B,0,0.5,B\n5,A,B,0,0.5,B\n",
        (),
    ),
    "durations": (
        "p,x,y,t,site\n1,A,B,1,A\n2,A,B,2,A\n3,A,A,1,A\n4,A,B,0.5,B\n5,A,B,0.5,B\n",
        ("--subject", "p", "--state", "x", "--to", "y", "--duration", "t"),
    ),
    "events": (
        "id,t,event,site\n1,1,1,A\n2,2,1,A\n3,1,0,A\n4,0.5,1,B\n5,0.5,1,B\n6,9,1,NA\n",
        ("--subject", "id", "--first", "A", "--event", "B", "t", "event", "--drop-missing"),
    ),
    "jumps": (
        "id,t,y,site\n1,0,A,A\n1,1,B,A\n2,0,A,A\n2,2,B,A\n3,0,A,A\n3,1,A,A\n"
        "4,0,A,B\n4,0.5,B,B\n5,0,A,B\n5,0.5,B,B\n",
        (*COLUMNS, "--all-jumps-seen"),
    ),
}


def drafted(ctsmc, shape):
    table, flags = SHAPES[shape]
    ctsmc.write("table.csv", table)
    done = ctsmc("init", "table.csv", *flags, "--covariate", "site", "--out", "model.toml")
    assert done.status == 0, done.err
    return ctsmc


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_goes_from_init_to_a_fit_and_back_to_a_table(ctsmc, shape):
    estimates = drafted(ctsmc, shape)(
        "fit", "model.toml", "--out", "fit.json", "--table", "-"
    ).table
    assert estimates.iloc[1, 0] == "effects.site=B[A->B]"
    assert_allclose(estimates["estimate"], [0.5, np.log(4)], atol=1e-4)

    flags = ("--at", 0, 1, "--subjects", 20, "--covariate", "site=B", "--paths", "paths.csv")
    assert ctsmc("simulate", "fit.json", *flags, "--out", "drawn.csv").status == 0
    stays = [line.split(",") for line in ctsmc.read("paths.csv").split()[1:]]
    at_risk = sum(float(end) for _, state, _, end in stays if state == "A")
    score = ctsmc("score", "fit.json", "drawn.csv").table["log_likelihood"]
    assert_allclose(score, (len(stays) - 20) * np.log(2) - 2 * at_risk, atol=1e-3)


def test_flags_read_another_shape_under_the_same_fit(ctsmc):
    drafted(ctsmc, "stays")("fit", "model.toml", "--out", "fit.json")
    for table, flags in list(SHAPES.values())[1:]:
        ctsmc.write("other.csv", table)
        score = ctsmc("score", "fit.json", "other.csv", *flags).table["log_likelihood"]
        assert_allclose(score, -4, atol=1e-6)


def test_a_saved_fit_knows_the_levels_of_its_factors(ctsmc):
    drafted(ctsmc, "stays")("fit", "model.toml", "--out", "fit.json")
    predict = ("predict", "fit.json", "--at", 1, "--covariate")
    for site, rate in (("A", 0.5), ("B", 2)):
        assert_allclose(ctsmc(*predict, f"site={site}").table["A"][0], np.exp(-rate), atol=1e-4)
    assert "NAME=LABEL" in ctsmc.refusal(*predict, "site=C")
    ctsmc.write("other.csv", "id,from,to,start,stop,site\n1,A,,0,1,C\n")
    assert "the fit never saw" in ctsmc.refusal("score", "fit.json", "other.csv")


def test_a_factor_may_act_on_some_transitions_and_be_tied_by_level(ctsmc):
    table = "id,t,y,site\n" + "".join(
        f"{k},0,A,{site}\n{k},{time},{to},{site}\n"
        for k, (site, time, to) in enumerate(
            zip("AABBCC", [2, 2, 1, 1, 1, 1], "BCBCBC", strict=True)
        )
    )
    model = MODEL.replace('"A", "B"', '"A", "B", "C"').replace(
        "[data]", "[data]\nall_jumps_seen=true"
    )
    model += '"A -> C" = "Exponential"\n[covariates]\nsite = ["A -> B"]\n[fit]\n'
    model += 'tied = [["effects.site=B[A->B]", "effects.site=C[A->B]"]]\n'
    assert prepared(ctsmc, model, table)("fit", "model.toml", "--out", "fit.json").status == 0
    fit = ct.load(ctsmc.folder / "fit.json")
    assert fit.n_parameters == 3
    assert_allclose(fit.model.effects["site=C"][0], [0, np.log(2), 0], atol=1e-4)


def test_one_man_is_scored_under_an_effect_of_being_a_woman(ctsmc):
    model = MODEL + '[covariates]\n"sex=F" = { "A -> B" = 0.7 }\n'
    done = prepared(ctsmc, model, "id,t,y,sex\n1,0,A,M\n1,1,A,M\n")("score", "model.toml")
    assert_allclose(done.table["log_likelihood"], -1)
    assert done.err == ""


def test_a_tie_under_weibull_laws_names_a_flag_that_works(ctsmc):
    model = MODEL.replace('"Exponential", rate', '"Weibull", shape = 2, scale')
    prepared(ctsmc, model, "id,t,y\n1,0,A\n1,0,B\n")
    assert "--min-stay" in ctsmc.refusal("score", "model.toml", "--all-jumps-seen")
    done = ctsmc("score", "model.toml", "--all-jumps-seen", "--min-stay", 0.5)
    assert_allclose(done.table["log_likelihood"], -0.25, atol=1e-6)


def test_a_fit_with_a_penalty_says_that_it_is_dropped(ctsmc):
    data = ct.read_table(prepared(ctsmc).folder / "visits.csv", subject="id", time="t", value="y")
    model = ct.Model(ct.CompetingRisks({("A", "B"): ct.Exponential(rate=1)}))
    fit = ct.fit(model, data, penalty=lambda model: model.chain.laws["A", "B"].rate)
    ct.save(ctsmc.folder / "fit.json", fit)
    done = ctsmc("fit", "fit.json", "visits.csv", *COLUMNS)
    assert "was fitted with a penalty" in done.err and "0.69315" in done.out


def test_stays_that_are_given_as_visits_get_flags_that_work(ctsmc):
    ctsmc.write("table.csv", SHAPES["stays"][0])
    refusal = ctsmc.refusal(
        "init", "table.csv", "--subject", "id", "--time", "stop", "--value", "from"
    )
    done = ctsmc("init", "table.csv", *shlex.split(refusal.partition("give: ")[2]))
    assert tomllib.loads(done.out)["transitions"] == {"A -> B": "Exponential"}


def test_a_file_is_known_however_its_name_is_spelled(ctsmc, monkeypatch):
    monkeypatch.setenv("HOME", str(prepared(ctsmc).folder))
    assert "--force" in ctsmc.refusal("init", "visits.csv", *COLUMNS, "--out=~/model.toml")
    os.link(ctsmc.folder / "visits.csv", ctsmc.folder / "same.csv")
    assert "is also an input" in ctsmc.refusal("smooth", "model.toml", "--out", "same.csv")


def test_times_with_a_zone_are_asked_for_with_one(ctsmc):
    prepared(ctsmc, table="id,t,y\n1,2024-01-31T00:00:00Z,A\n")
    done = ctsmc("smooth", "model.toml", "--at", "2024-02-01T02:00:00+02:00")
    assert_allclose(done.table["A"], np.exp(-1))


REAL = {
    "prothr": "prothr.csv --law Weibull --covariate treat --min-stay 0.5",
    "asthma_competing_risks": "asthma.csv --law Weibull --covariate BMI --subject id "
    "--state state.h --to state.j --duration time",
    "hypnogram": "hypnogram.csv --value stage --every 0.5",
}


@pytest.mark.slow
@pytest.mark.parametrize("case", REAL)
def test_real_histories_reach_the_reference_fits(ctsmc, shared, case):
    reference = json.loads((shared / "cases" / "histories.json").read_text())[case]
    file, *flags = REAL[case].split()
    assert ctsmc("init", shared / "data" / file, *flags, "--out", "model.toml").status == 0
    table = ctsmc("fit", "model.toml", "--out", "fit.json", "--table", "-").table
    assert abs(ct.load(ctsmc.folder / "fit.json").log_likelihood - reference["loglik"]) < 0.01
    if "rates" in reference:
        assert_allclose(table["estimate"], list(reference["rates"].values()), rtol=0.01)
        return
    errors = [reference["parameters"][name]["se"] for name in table.iloc[:, 0]]
    assert_allclose(table["se"], errors, rtol=0.01)


def test_real_tables_get_their_known_transitions(ctsmc, shared):
    done = ctsmc("init", shared / "data" / "psor.csv", "--subject", "ptnum", "--time", "months")
    assert list(tomllib.loads(done.out)["transitions"]) == ["1 -> 2", "2 -> 3", "3 -> 4"]
    done = ctsmc("init", shared / "data" / "bos.csv", "--subject", "ptnum")
    assert re.findall(r"--[a-z-]+|exact_values", done.err) == ["--all-jumps-seen"]


@pytest.mark.slow
def test_a_calendar_year_from_init_to_simulation(ctsmc):
    ctsmc.write("table.csv", "id,t,event,year\n1,2,1,2015\n2,1,1,2020\n")
    flags = ("--subject", "id", "--first", "A", "--event", "B", "t", "event", "--covariate", "year")
    assert ctsmc("init", "table.csv", *flags, "--out", "model.toml").status == 0
    done = ctsmc("fit", "model.toml", "--out", "fit.json", "--plot", "fit.png")
    assert done.status == 0, done.err
    assert "2017.5" in done.out
    flags = ("--subjects", "2000", "--at", "0", "1", "--covariate", "year=2020")
    assert ctsmc("simulate", "fit.json", *flags, "--out", "drawn.csv").status == 0
    with open(ctsmc.folder / "drawn.csv") as file:
        events = [int(row["event"]) for row in csv.DictReader(file)]
    assert_allclose(np.mean(events), 1 - np.exp(-1), atol=0.035)
