"""The commands and model files in the manual, run as they are printed."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ctsmc_jax as ct
from ctsmc_jax._cli.sections import Section
from ctsmc_jax._cli.study import _SECTIONS, _from_model_file
from ctsmc_jax._fit.parameters.free import Layout

DOCS = Path(__file__).parents[2] / "docs"
PAGE = "".join((DOCS / name).read_text("utf-8") for name in ("cli.md", "model-file.md"))
TRUTH, *FRAGMENTS = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
*COMMANDS, DRAW = re.findall(r"^ctsmc (.*)", PAGE, re.MULTILINE)


@pytest.fixture(scope="module")
def folder(lasting):
    lasting.write("truth.toml", TRUTH)
    for command in (DRAW, *COMMANDS):
        words = shlex.split(command)
        done = lasting(*words)
        assert done.status == 0 and "warning" not in done.err, (command, done.err)
        assert all((lasting.folder / word).is_file() for word in words if re.search(r"\.\D", word))
    return lasting.folder


@pytest.mark.slow
def test_the_walk_through_recovers_the_model_and_agrees_with_quadrature(folder):
    fit = ct.load(folder / "fit.json")
    estimates = fit.to_frame()
    assert fit.converged
    assert (abs(estimates["estimate"] - [1.5, 3, 1, 10, 2, 2]) < 3 * estimates["se"]).all()

    onset, sudden, late = (
        stats.weibull_min(float(law.shape), scale=float(law.scale))
        for law in fit.model.chain.laws.values()
    )
    visits = pd.read_csv(folder / "visits.csv")
    scores = pd.read_table(folder / "scores.tsv").set_index("subject")["log_likelihood"]
    dying = [rows for _, rows in visits.groupby("id") if {"ill", "dead"} <= set(rows["stage"])]
    for rows in dying[:3]:
        times = rows.groupby("stage")["years"]
        density, _ = integrate.quad(
            lambda t, end: onset.pdf(t) * sudden.sf(t) * late.pdf(end - t),
            times.max()["well"],
            times.min()["ill"],
            args=(times.max()["dead"],),
        )
        assert_allclose(scores[rows["id"].iloc[0]], np.log(density), atol=1e-4)

    smoothed = pd.read_csv(folder / "stages.csv")[["well", "ill", "dead"]]
    assert len(dying) > 3 and smoothed.idxmax(axis=1).tolist() == visits["stage"].tolist()


def with_the_rest(fragment):
    """What the first model file means, with this fragment's tables in place of its own."""
    file, part = tomllib.loads(TRUTH), tomllib.loads(fragment)
    if "stays" in part:
        del file["transitions"]
    return _from_model_file(Section(file | part, "", _SECTIONS))


def fragment_with(words):
    return with_the_rest(next(fragment for fragment in FRAGMENTS if words in fragment))


def test_the_fragment_of_data():
    reading = fragment_with("clinic.xlsx").reading
    assert reading == {
        **{"file": "clinic.xlsx", "sheet": "visits", "subject": "patient", "time": "date"},
        **{"time_unit": "years", "date_order": "dmy", "value": ["stage"], "missing": [-9]},
        "censored": {"alive": ["well", "ill"]},
    }


def test_the_fragment_of_boundary_conditions():
    model = fragment_with("equilibrium").model
    assert (model.initial.tolist(), model.start, model.end) == (
        [0.9, 0.1, 0],
        "equilibrium",
        "open",
    )


def test_the_fragment_of_transitions():
    found = fragment_with("Mixture")
    onset, sudden, recovery, death = found.model.chain.laws.values()
    assert list(found.model.chain.laws)[2:] == [("ill", "well"), ("ill", "dead")]
    assert (sudden.knots, sudden.rates.shape) == ((1, 5), (5,))
    assert [type(law) for law in (onset, *recovery.laws)] == [
        ct.Gamma,
        ct.Exponential,
        ct.LogNormal,
    ]
    assert recovery.laws[1].sigma == 0.5 and death.mean() == pytest.approx(1 / 2 + 1 / 2 * 2)
    assert {name.split("[")[0] for name in found.unset} == {
        "shape",
        "scale",
        "weights",
        "rate",
        "rates",
        "mu",
    }


def test_the_fragment_of_stays():
    found = fragment_with("[stays]")
    well, ill, dead = found.model.chain.waiting
    assert (type(well), type(ill), ill.shape, ill.scale, dead) == (ct.Weibull, ct.Gamma, 2, 1, None)
    assert found.model.chain.jump[1].tolist() == [0.3, 0, 0.7]
    assert set(found.unset) == {"shape[well]", "scale[well]", "jump[well->ill]", "jump[well->dead]"}


def test_the_fragment_of_misreading():
    found = fragment_with("misread")
    assert_allclose(found.model.emission.probs[1:], [[0.1, 0.9, 0], [0, 0, 1]])
    assert set(found.unset) == {"emission.probs[well,well]", "emission.probs[well,ill]"}


def test_the_fragment_of_measurements():
    found = fragment_with("[[emission]]")
    marker, attacks = found.model.emission.parts
    assert (marker.mean.tolist(), marker.sd.tolist(), type(attacks)) == ([0, 2, 5], 1, ct.Poisson)
    assert found.unset == tuple(f"emission.parts[1].rate[{x}]" for x in ("well", "ill", "dead"))


def test_the_fragment_of_covariates():
    found = fragment_with("[covariates]")
    free = Layout(found.model, found.fit_options["fixed"]).names
    assert {name.removeprefix("effects.") for name in free if "." in name} == {
        *("age[well->ill]", "age[well->dead]", "age[ill->dead]"),
        *("sex=F[well->ill]", "dose[ill->dead]"),
    }
    assert found.model.effects["dose"][1, 2] == -0.2


def test_the_fragment_of_regression_and_trend():
    found = fragment_with("[regression]")
    assert found.model.trend == ct.Trend([2, 4])
    assert found.model.regression["shape[ill->dead]"] == {"age": 0.01}
    assert set(found.unset) == {
        "treated:scale[well->ill]",
        *(f"effects.trend{k}[{x}->dead]" for k in (1, 2) for x in ("well", "ill")),
    }


def test_the_fragment_of_options():
    assert fragment_with("[fit]").fit_options == {
        "fixed": ["shape[well->dead]"],
        "tied": [["shape[well->ill]", "shape[ill->dead]"]],
        "fit_initial": False,
        "starts": 4,
    }
