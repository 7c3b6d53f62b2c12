"""The commands and model files in docs/cli.md, run as they are printed."""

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

PAGE = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8")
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


@pytest.mark.parametrize("fragment", FRAGMENTS, ids=lambda text: text.split("\n")[0])
def test_each_fragment_makes_a_model_file_with_the_rest(fragment):
    file, part = tomllib.loads(TRUTH), tomllib.loads(fragment)
    if "stays" in part:
        del file["transitions"]
    studies = [Section(each, "", _SECTIONS) for each in (tomllib.loads(TRUTH), file | part)]
    before, after = map(_from_model_file, studies)
    assert repr(after) != repr(before)
