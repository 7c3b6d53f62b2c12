"""A model with a centre gives what the same model without one gives on centred covariates."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctsmc_jax as ct

KEY, FIXTURE = jax.random.key(0), Path(__file__).parents[2] / "fixtures" / "model-v2.json"
CHAIN = ct.Chain.from_generator([[0, 1], [0.5, 0]], ["A", "B"])


def model_at(year):
    effects = {"year": {("A", "B"): 0.25}}
    return ct.Model(CHAIN, initial="stationary", effects=effects, centre={"year": year})


def data_at(year):
    return ct.Data([0, 1, 2.5], list("ABA"), covariates={"year": year + np.array([1, -2, 3])})


def simulated(model, data):
    return ct.simulate(
        KEY, model, data.times, 50, covariates={"year": data.visits.covariates["year"][0]}
    )


ON_DATA = {
    "log_likelihood": ct.log_likelihood,
    "jit": lambda model, data: jax.jit(ct.log_likelihood)(model, data, ct.make_mesh(model, data)),
    "smooth": lambda model, data: ct.smooth(model, data, at=[0.5, 3]).probs,
    "prevalence": lambda model, data: ct.prevalence(model, data, [0.5, 2]).expected,
    "sample_paths": lambda model, data: ct.sample_paths(KEY, model, data, 20)[0].at([0.3, 1.8]),
    "simulate": lambda model, data: simulated(model, data)[0].values,
}
PREDICTIONS = {
    "transition_probs": lambda model, **given: ct.transition_probs(model, [1], **given),
    "first_passage": lambda model, **given: ct.first_passage(model, "B", [1], **given),
    "mean_stays": ct.mean_stays,
    "occupancy": ct.occupancy,
}


@pytest.mark.slow
@pytest.mark.parametrize("verb", ON_DATA.values(), ids=ON_DATA)
def test_verbs(verb):
    np.testing.assert_array_equal(
        verb(model_at(2015), data_at(2015)), verb(model_at(0), data_at(0))
    )


@pytest.mark.parametrize("verb", PREDICTIONS.values(), ids=PREDICTIONS)
def test_predictions(verb):
    chain = ct.Chain.from_generator([[0, np.exp(0.5)], [0.5, 0]], ["A", "B"])
    assert_allclose(verb(model_at(2015), covariates={"year": 2017}), verb(chain))


def test_a_centre_is_shown_and_pickled():
    assert "centre of 'year'  2015" in repr(model_at(2015))
    assert pickle.loads(pickle.dumps(model_at(2015))).centre == {"year": 2015}
    assert model_at(0).centre is None


def test_only_a_centre_needs_version_2(tmp_path):
    path = tmp_path / "model.json"
    ct.save(path, model_at(2015))
    assert path.read_bytes() == FIXTURE.read_bytes()
    assert_allclose(ct.mean_stays(ct.load(FIXTURE), covariates={"year": 2019}), [1 / np.e, 2])
    ct.save(path, model_at(0))
    assert '"version": 1' in path.read_text()
    assert "centre" not in path.read_text()
    path.write_text(FIXTURE.read_text().replace('"version": 2', '"version": 1'))
    with pytest.raises(ct.ModelError, match="unknown key 'centre'"):
        ct.load(path)


@pytest.mark.parametrize(
    "centre", [2015, {"age": 1}, {"year": np.nan}, {"year": "1"}, {"year": [1]}]
)
def test_a_wrong_centre_is_refused(centre):
    with pytest.raises(ct.ModelError, match="centre"):
        ct.Model(CHAIN, effects=["year"], centre=centre)


def test_a_factor_has_no_centre():
    with pytest.raises(ct.DataError, match=r"centre.*labels"):
        ct.log_likelihood(model_at(1), ct.Data([0, 1], list("AB"), covariates={"year": ["x", "y"]}))
