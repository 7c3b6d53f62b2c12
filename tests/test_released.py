"""The first release's calls still bind, and the files that it saved give the same answers."""

import inspect
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax._cli.main import main

FOLDER = Path(__file__).parent / "fixtures" / "released"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_as_released(name, found):
    np.testing.assert_allclose(np.asarray(found, float), EXPECTED["answers"][name], 1e-5, 1e-5)


def parameters(name):
    """Those of a public name now, as (name, kind, plain default)."""
    thing, *path = ct, *name.split(".")[1:]
    for part in path:
        thing = getattr(thing, part)
    if inspect.isclass(thing) and path[-1] not in ("Mesh", "Fit", "Path"):
        thing = thing.__init__
    found = inspect.signature(thing).parameters.values() if callable(thing) else ()
    return [
        (p.name, p.kind.name, repr(p.default) if isinstance(p.default, int | float | str) else None)
        for p in found
    ]


def test_arguments_keep_their_places_names_and_defaults():
    for name, old in EXPECTED["signatures"].items():
        if "." not in name:
            assert set(old) <= {base.__name__ for base in getattr(ct, name).__bases__}, name
            continue
        new = parameters(name)
        before, now = ([p[0] for p in ps if p[1] == "POSITIONAL_OR_KEYWORD"] for ps in (old, new))
        assert now[: len(before)] == before, name
        defaults = {key: default for key, _, default in new}
        assert all(k in defaults and value in (None, defaults[k]) for k, _, value in old), name


def test_a_saved_fit():
    fit = ct.load(FOLDER / "fit.json")
    columns = {"subject": "id", "time": "years", "value": "stage", "covariates": ["dose"]}
    data = ct.read_table(FOLDER / "visits.csv", exact_values="dead", **columns)
    again = ct.log_likelihood(fit.model, data)
    assert_as_released("fit", [fit.log_likelihood, fit.aic, fit.bic, again])
    assert_as_released("standard errors", fit.to_frame()["se"].fillna(0))
    assert_as_released("robust", np.diag(fit.robust_covariance))
    assert_as_released("theta", ct.unconstrain(fit.model)[0])


def test_a_saved_fit_is_written_again_as_it_was(tmp_path):
    ct.save(tmp_path / "fit.json", ct.load(FOLDER / "fit.json"))
    old, new = (json.loads((folder / "fit.json").read_bytes()) for folder in (FOLDER, tmp_path))
    assert (new["model"], new["fit"]) == (old["model"], old["fit"])


def test_a_saved_model():
    model = ct.load(FOLDER / "model.json")
    assert_as_released("leaves", np.concatenate([np.ravel(x) for x in jax.tree.leaves(model)]))
    data = ct.Data([0, 0.4, 1.5], [[0.1, 2], [1.2, np.nan], [0.7, 0]])
    assert_as_released("model", ct.smooth(model, data).probs.ravel())


@pytest.mark.slow
def test_the_model_file_gives_the_saved_fit(tmp_path):
    assert not main(["fit", str(FOLDER / "model.toml"), "--out", str(tmp_path / "fit.json")])
    old, new = (ct.load(folder / "fit.json") for folder in (FOLDER, tmp_path))
    assert new.names == old.names
    assert new.log_likelihood == pytest.approx(old.log_likelihood, abs=1e-3)
