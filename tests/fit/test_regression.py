"""Regressions and trends against R's msm and SemiMarkov, and what a fit of them reports."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from scipy.stats import norm

import ctsmc_jax as ct

from ..conftest import slow_but

CASES = "k1", "k3", "k4", "l1", "l2", "l4", "m1", "n1", "n4"


class StudentThenLogNormal(ct.Emission):
    mean: jax.Array
    scale: jax.Array
    df: jax.Array

    def log_prob(self, value):
        student = stats.t.logpdf(value, self.df, self.mean[0], self.scale[0])
        log_normal = stats.norm.logpdf(jnp.log(value), self.mean[1], self.scale[1]) - jnp.log(value)
        return jnp.stack([student, log_normal, 0.0])


def read(shared, case, covariates):
    source = case["data"]
    options = {"subject": source["subject"], "time": source["time"], "value": source["observation"]}
    if "fev" in source["file"]:
        options |= {"censored": {999: [3]}, "exact_values": 999, "no_reading": [3]}
        options |= {"states": [1, 2, 3]}
    elif "cav" in source["file"]:
        options |= {"exact_values": 4, "states": [1, 2, 3, 4]}
        options |= {"known": "firstobs"} if "true_state_rows" in case else {}
    return ct.read_table(shared.joinpath(source["file"]), covariates=covariates, **options)


def readings_of(given):
    """The emission, and its regression."""
    if given["type"] == "identity":
        return ct.Observed(), {}
    if given["type"] == "categorical":
        return ct.Categorical(probs=given["matrix_at_zero"]), {"emission.probs": given["effects"]}
    first, second, _ = given["states"]
    slopes = [state.get("effects", {}).get("acute") for state in (first, second)]
    if first["dist"] == "gamma":
        shape, rate = ([first[key], second[key], 1] for key in ("shape", "rate"))
        regression = {f"emission.scale[{x}]": {"acute": -slopes[x - 1]} for x in (1, 2)}
        return ct.emissions.Gamma(shape=shape, scale=1 / np.array(rate)), regression
    if first["dist"] == "t":
        mean, scale = [first["mean"], second["meanlog"]], [first["scale"], second["sdlog"]]
        emission = StudentThenLogNormal(jnp.array(mean), jnp.array(scale), first["df"])
        return emission, {"emission.mean": {"acute": slopes}}
    mean, sd = ([first[key], second[key], 1] for key in ("mean", "sd"))
    regression = {"emission.mean": {"acute": slopes[0]}} if slopes[0] else {}
    return ct.Normal(mean=mean, sd=sd), regression


def study(shared, name):
    cases = json.loads((shared / "cases" / "msm_regression.json").read_text())
    case = next(case for case in cases if case["id"].startswith(name))
    given, states = case["fixed"], list(map(int, case["state_labels"]))
    emission, regression = readings_of(given["emission"])
    options = {"initial": case["first_observation"].get("initial_distribution")}
    if "initial" in given:
        options["initial"] = given["initial"]["probs_at_zero"]
        regression = {"initial": given["initial"]["effects"]}
    if "periods" in case:
        options["trend"] = ct.Trend(case["periods"]["cuts"])
        options["effects"] = {f"trend{k}": b for k, b in enumerate(given["period_effects"]) if k}
    chain = ct.Chain.from_generator(given["Q"], states)
    covariates = sorted({name for own in regression.values() for name in own})
    model = ct.Model(chain, emission, regression=regression, **options)
    return case, model, read(shared, case, covariates)


@pytest.mark.parametrize("name", slow_but({"k1", "l2", "m1", "n1"}, CASES))
def test_msms_likelihood_at_fixed_parameters(shared, name):
    case, model, data = study(shared, name)
    assert -2 * ct.log_likelihood(model, data) == pytest.approx(
        case["fixed"]["minus2loglik"], abs=1e-6
    )


@pytest.mark.parametrize("name", slow_but({"k1"}, ["k1", "k3", "k4", "l4", "m1", "n1", "n4"]))
def test_msms_optimum_and_standard_errors(shared, name):
    case, model, data = study(shared, name)
    options = {
        "k1": {"tied": ["acute:"]},
        "l4": {"fixed": "sex:emission.probs[1,2]"},
        "m1": {"fit_initial": True},
    }
    fit, wanted = ct.fit(model, data, **options.get(name, {})), case["optimum"]
    assert -2 * fit.log_likelihood == pytest.approx(wanted["minus2loglik"], abs=0.01)
    if name == "n1":  # Its optimum is at a boundary.
        return
    errors = np.sqrt(fit.covariance.diagonal())
    theirs = sorted(p["se"] for p in wanted["free_parameters"])
    np.testing.assert_allclose(np.sort(errors[np.isfinite(errors)]), theirs, rtol=0.01)
    assert fit.n_parameters == len(theirs)


def test_semimarkovs_model_of_asthma(shared):
    cases = json.loads((shared / "cases" / "histories.json").read_text())
    case, waiting = cases["asthma_SemiMarkov_BMI_on_13_31"], {1: {}, 2: {}, 3: {}}
    for (x, y), shape, scale in zip(case["order"], case["shape"], case["scale"], strict=True):
        waiting[int(x)][int(y)] = ct.Weibull(shape=shape, scale=scale)
    first, second, third = (case[key] for key in ("p12", "p21", "p31"))
    jump = [[0, first, 1 - first], [second, 0, 1 - second], [third, 1 - third, 0]]
    regression = {
        f"scale[{x}->{y}]": {"BMI": -case[f"beta{x}{y}"] / waiting[x][y].shape}
        for x, y in ((1, 3), (3, 1))
    }
    model = ct.Model(ct.Chain(jump, waiting, [1, 2, 3]), regression=regression)
    columns = {"subject": "id", "state": "state.h", "to": "state.j", "duration": "time"}
    data = ct.Data.from_stays(shared / "data" / "asthma.csv", **columns, covariates=["BMI"])
    assert ct.log_likelihood(model, data) == pytest.approx(case["recomputed_by_scipy"], abs=1e-6)


@pytest.fixture(scope="module")
def lifetimes():
    random = np.random.default_rng(0)
    year, site = random.normal(2000, 3, 300), random.choice(list("ABC"), 300)
    stop = np.exp(0.1 * (year - 2000) + 0.5 * (site == "C") + 0.6 * random.normal(size=300))
    return pd.DataFrame({"id": range(300), "year": year, "site": site, "stop": stop, "dead": 1})


def fit_lifetimes(table, law, **options):
    events = {"dead": ("stop", "dead")}
    data = ct.Data.from_events(
        table, subject="id", first="alive", events=events, covariates=["year", "site"]
    )
    return ct.fit(ct.Model(ct.CompetingRisks({("alive", "dead"): law}), **options), data)


@pytest.mark.slow
def test_a_log_normal_regression_is_least_squares(lifetimes, tmp_path):
    law = ct.LogNormal(mu=0, sigma=1)
    fit = fit_lifetimes(lifetimes, law, regression={"mu": ["year", "site"]})
    site, logs = lifetimes.site, np.log(lifetimes.stop)
    design = np.column_stack([np.ones(300), site == "B", site == "C", lifetimes.year])
    slopes, (squares,), *_ = np.linalg.lstsq(design, logs)
    errors = np.sqrt(squares / 300 * np.linalg.inv(design.T @ design).diagonal())
    names = [f"{on}mu[alive->dead]" for on in ("", "site=B:", "site=C:", "year:")]
    found = fit.to_frame().set_index("parameter").loc[names]
    np.testing.assert_allclose(found.estimate, slopes, atol=1e-3 * errors.min() * 2000)
    np.testing.assert_allclose(found.estimate[1:], slopes[1:], atol=1e-5)
    np.testing.assert_allclose(found.se, errors, rtol=2e-3)
    np.testing.assert_allclose(fit.interval("site:").estimate, slopes[1:3], atol=1e-5)
    line = next(line for line in fit.summary().splitlines() if line.startswith("site=B:"))
    assert float(line.split()[1]) == pytest.approx(np.exp(slopes[1]), rel=1e-3)
    assert float(line.split()[-1]) == pytest.approx(2 * norm.sf(abs(slopes / errors)[1]), rel=0.05)
    assert "time ratio" in fit.summary()
    ct.save(tmp_path / "fit.json", fit)
    assert ct.load(tmp_path / "fit.json").summary() == fit.summary()


@pytest.mark.slow
def test_weibulls_scale_regression_is_its_proportional_hazards(lifetimes):
    law = ct.Weibull(shape=1, scale=1)
    stretched = fit_lifetimes(lifetimes, law, regression={"scale": ["site"]}, effects=["year"])
    proportional = fit_lifetimes(lifetimes, law, effects=["year", "site"])
    assert stretched.log_likelihood == pytest.approx(proportional.log_likelihood, abs=1e-5)
    wanted = -proportional.interval("effects.site").estimate / stretched.interval("shape").estimate
    np.testing.assert_allclose(stretched.interval("site:scale").estimate, wanted, atol=1e-4)


def test_effects_on_chosen_transitions_are_the_others_fixed(shared):
    _, model, _ = study(shared, "n4")
    columns = {"subject": "ptnum", "time": "months", "value": "state"}
    data = ct.read_table(shared / "data" / "psor.csv", **columns, covariates=["hieffusn"])
    chosen = ct.fit(ct.Model(model.chain, effects={"hieffusn": {(2, 3)}}), data)
    others = ["effects.hieffusn[1->2]", "effects.hieffusn[3->4]"]
    fixed = ct.fit(ct.Model(model.chain, effects=["hieffusn"]), data, fixed=others)
    assert chosen.names == fixed.names
    assert chosen.aic == pytest.approx(fixed.aic, abs=1e-6)
    assert others[0] in fixed.summary() and others[0] not in chosen.summary()
