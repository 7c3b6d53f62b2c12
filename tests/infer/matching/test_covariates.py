"""Factors, and covariates that are missing, shifted or scaled."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ctsmc_jax as ct

CHAIN = ct.Chain.from_generator([[0, 1], [0, 0]], ["A", "D"])


def effects(**values):
    return ct.Model(
        CHAIN, effects={k.replace("_", "="): {("A", "D"): b} for k, b in values.items()}
    )


def survivors(covariates, **columns):
    """Subjects who are still in A after one unit of time."""
    count = len(next(iter(columns.values())))
    frame = {name: np.repeat(np.array(column, object), 2) for name, column in columns.items()}
    frame |= {"id": np.arange(count).repeat(2), "t": [0, 1] * count, "y": ["A"] * 2 * count}
    return ct.Data.from_frame(frame, subject="id", time="t", value="y", covariates=covariates)


def deaths(times, **columns):
    frame = {"id": range(len(times)), "t": times, "dead": [1] * len(times)} | columns
    events = {"D": ("t", "dead")}
    return ct.Data.from_events(
        frame, subject="id", first="A", events=events, covariates=list(columns)
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("covariates", ["sex", "sex=F"])
def test_one_man_under_an_effect_of_being_a_woman(covariates):
    assert_allclose(ct.log_likelihood(effects(sex_F=0.7), survivors(covariates, sex=["M"])), -1)


@pytest.mark.parametrize("sites", ["ABC", "B", "CB", "A"])
def test_a_model_makes_the_indicators_that_it_needs(sites):
    model, ratios = effects(site_A=np.log(2), site_B=np.log(3)), {"A": 2, "B": 3, "C": 1}
    found = ct.log_likelihood(model, survivors("site", site=list(sites)), per_subject=True)
    assert_allclose(found, [-ratios[site] for site in sites])


def test_a_level_in_another_spelling_is_not_taken_for_the_reference():
    with pytest.raises(ct.DataError, match="spell that level 'f'"):
        ct.log_likelihood(effects(sex_F=0.7), survivors("sex", sex=["f", "m"]))


@pytest.mark.slow
def test_an_effect_of_a_factor_is_one_for_each_level():
    fit = ct.fit(ct.Model(CHAIN, effects=["site"]), deaths([2, 1, 8], site=list("ABC")))
    assert fit.names[1:] == ("effects.site=B[A->D]", "effects.site=C[A->D]")
    assert_allclose(fit.to_frame()["estimate"], [0.5, np.log(2), -np.log(4)], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["site", "site=B"])
def test_a_level_that_the_fit_never_saw_is_refused(tmp_path, name):
    model = ct.Model(CHAIN, effects=[name])
    ct.save(tmp_path / "fit.json", fit := ct.fit(model, deaths([2, 1], site=["A", "B"])))
    for fitted in (fit.model, ct.load(tmp_path / "fit.json").model):
        assert_allclose(ct.log_likelihood(fitted, survivors(name, site=["A"])), -0.5, atol=1e-4)
        with pytest.raises(ct.DataError, match="'C', which the fit never saw; it knows 'A', 'B'"):
            ct.log_likelihood(fitted, survivors(name, site=["C"]))
    assert jax.tree.structure(fit.model) == jax.tree.structure(ct.Model(CHAIN, effects=["site=B"]))


@pytest.mark.slow
def test_simulation_takes_a_factor():
    sites = {"site": np.repeat(["A", "B"], 2000)[:, None]}
    model = ct.Model(CHAIN, initial=[1, 0], effects=effects(site_B=np.log(3)).effects)
    data, _ = ct.simulate(jax.random.key(0), model, [0, 0.5], 4000, covariates=sites)
    assert_allclose(1 - data.values[1::2].reshape(2, -1).mean(1), np.exp([-0.5, -1.5]), atol=0.035)


def test_a_subject_with_one_row_needs_no_covariate():
    data = ct.Data([0, 1, 0], ["A"] * 3, subjects=[1, 1, 2], covariates={"z": [1, 1, None]})
    assert_allclose(ct.log_likelihood(effects(z=0.5), data), -np.exp(0.5))
    with pytest.raises(ct.DataError, match=r"subject 2.*forecast"):
        ct.filter(effects(z=0.5), data, at=[2])


def test_a_missing_covariate_is_counted_and_its_remedy_works():
    frame = {"t": [0, 1, 2, 3], "y": ["A"] * 4, "z": [1, None, None, 1]}
    options = {"time": "t", "value": "y", "covariates": "z"}
    with pytest.raises(ct.DataError, match=r"2 such rows.*drop_missing=True"):
        ct.log_likelihood(effects(z=0.5), ct.Data.from_frame(frame, **options))
    with pytest.warns(UserWarning, match="left out 2"):
        data = ct.Data.from_frame(frame, **options, drop_missing=True)
    assert_allclose(ct.log_likelihood(effects(z=0.5), data), -3 * np.exp(0.5))


@pytest.mark.slow
@settings(max_examples=8)
@given(st.sampled_from([0, -50, 2015, 1e6]), st.sampled_from([1, 1e-3, 365]))
def test_a_covariates_origin_and_unit_change_no_fit(origin, unit):
    fit = ct.fit(
        ct.Model(CHAIN, effects=["z"]), deaths([2, 1], z=[origin * unit, (origin + 5) * unit])
    )
    assert fit.converged
    assert_allclose(fit.log_likelihood, -2 - np.log(2), atol=1e-6)
    assert_allclose(fit.model.effects["z"][0, 1] * unit, np.log(2) / 5, rtol=1e-3)
