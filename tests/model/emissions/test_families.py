"""The families of `ctsmc_jax.emissions` against SciPy, and through files and fits."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax import emissions
from ctsmc_jax._arrays import to_numpy
from ctsmc_jax._cli.declaration import Declaration
from ctsmc_jax._cli.sections import Section
from ctsmc_jax._fit.parameters.free import Layout
from ctsmc_jax._fit.starts.rates import from_data
from ctsmc_jax._model.emissions import EMISSIONS
from ctsmc_jax._model.parameters.slots import flatten
from tests.conftest import slow_but

MEANS, COVS = np.array([[0, 0, 1], [3, -2, 1.0]]), np.array([np.eye(3) + 0.6, np.eye(3) - 0.3])
# The keywords, and the same law in each of two states by SciPy.
CASES = {
    "Gamma": ({"shape": [2, 9], "scale": 1.5}, [stats.gamma(k, scale=1.5) for k in (2, 9)]),
    "LogNormal": (
        {"mu": [0, 2], "sigma": [0.7, 0.4]},
        [stats.lognorm(0.7), stats.lognorm(0.4, scale=np.exp(2))],
    ),
    "StudentT": ({"df": 4, "mean": [0, 5], "scale": [1, 2]}, [stats.t(4), stats.t(4, 5, 2)]),
    "Beta": ({"a": [0.8, 9], "b": [5, 3]}, [stats.beta(0.8, 5), stats.beta(9, 3)]),
    "Binomial": (
        {"trials": [6, 9], "prob": [0.2, 0.7]},
        [stats.binom(6, 0.2), stats.binom(9, 0.7)],
    ),
    "NegativeBinomial": (
        {"mean": [1, 12], "size": 4},
        [stats.nbinom(4, 4 / 5), stats.nbinom(4, 4 / 16)],
    ),
    "VonMises": (
        {"mean": [0.5, 3], "concentration": [2, 8]},
        [stats.vonmises(2, 0.5), stats.vonmises(8, 3)],
    ),
    "MultivariateNormal": (
        {"mean": MEANS, "cov": COVS},
        [stats.multivariate_normal(*pair) for pair in zip(MEANS, COVS, strict=True)],
    ),
}
SCALARS = list(CASES)[:-1]
CHAIN = ct.Chain.from_generator([[0, 0.2], [0.3, 0]], states=["low", "high"])


def example(name):
    return EMISSIONS[name](**CASES[name][0])


def log_density(law, values):
    return law.logpmf(values) if hasattr(law, "logpmf") else law.logpdf(values)


def readings(name, rows=400):
    """Stays of ten rows each, by turns."""
    states = np.arange(rows) // 10 % 2
    draws = [law.rvs(rows, random_state=seed) for seed, law in enumerate(CASES[name][1])]
    return np.where(states == 0, draws[0].T, draws[1].T).T.astype(float), states


def on_host(emission, values):
    return to_numpy(emission)._log_probs(np.asarray(values, float), 2)


def test_the_module_holds_every_emission():
    assert {name: getattr(ct.emissions, name) for name in emissions.__all__} == EMISSIONS | {
        "Emission": ct.Emission
    }
    assert emissions.Normal is ct.Normal and emissions.Gamma is not ct.Gamma
    assert repr(example("Gamma")) == "emissions.Gamma(shape=[2, 9], scale=1.5)"


@pytest.mark.parametrize("name", CASES)
def test_densities_and_their_gradients(name):
    emission, values = example(name), readings(name, 40)[0]
    expected = np.stack([log_density(law, values) for law in CASES[name][1]], 1)
    values[0], expected[0] = np.nan, 0
    assert_allclose(on_host(emission, values), expected, 1e-12, 1e-12)

    def total(emission):
        table = jax.vmap(emission.log_prob)(values)
        return jnp.where(np.isfinite(expected), table, 0).sum(), table

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient, table = jax.jit(jax.grad(total, has_aux=True))(emission)
    assert_allclose(table, expected, 1e-12, 1e-12)
    random = np.random.default_rng(0)
    move = jax.tree.map(lambda leaf: 1e-6 * random.normal(size=leaf.shape), emission)
    ends = (
        on_host(jax.tree.map(lambda a, b, s=s: a + s * b, to_numpy(emission), move), values)
        for s in (1, -1)
    )
    change = np.subtract(*(end[np.isfinite(expected)].sum() for end in ends))
    assert_allclose(2 * flatten(gradient) @ flatten(move), change, 1e-6)


def test_limits_keep_their_digits():
    values = np.array([0.0, 1, 7])
    pairs = [
        (emissions.StudentT(1e14, [0, 1], 2), ct.Normal(mean=[0, 1], sd=2)),
        (emissions.NegativeBinomial([0, 3], 1e14), ct.Poisson(rate=[0, 3])),
    ]
    for found, limit in pairs:
        assert_allclose(on_host(found, values), on_host(limit, values), atol=1e-11)
    sharp = stats.vonmises([599, 601, 1e6]).logpdf(1e-3)
    assert_allclose(on_host(emissions.VonMises(0, [599, 601, 1e6]), [1e-3])[0], sharp, 1e-11)
    certain = np.exp(on_host(emissions.Binomial(2, [0, 1]), [0, 1, 2]))
    assert_allclose(certain, [[1, 0], [0, 0], [0, 1]])


def test_missing_components_are_integrated_out():
    emission, row = example("MultivariateNormal"), np.array([0.3, -1, 2])
    masks = np.array(list(np.ndindex(2, 2, 2)), bool)[1:]
    expected = [
        [
            stats.multivariate_normal(m[k], c[k][:, k]).logpdf(row[k])
            for m, c in zip(MEANS, COVS, strict=True)
        ]
        for k in masks
    ]
    values = np.where(masks, row, np.nan)
    assert_allclose(on_host(emission, values), expected)
    assert_allclose(jax.jit(jax.vmap(emission.log_prob))(values), expected)


@pytest.mark.parametrize("name", SCALARS)
def test_tails(name):
    values, laws = readings(name, 40)[0], CASES[name][1]
    below, above = example(name)._tails(values, 2, np.ones((40, 1)))
    origin = -np.pi if name == "VonMises" else -np.inf
    expected = np.stack([law.cdf(values) - law.cdf(origin) for law in laws], 1)
    assert_allclose([below, above], [expected, 1 - expected], atol=1e-12)


@pytest.mark.parametrize("name", slow_but(["VonMises"], CASES))
def test_draws_are_uniform_under_the_tails(name):
    emission, keys = example(name), jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: emission.sample(key, 1)))(keys))
    spread = np.random.default_rng(0).random((len(draws), 1))
    for part, column in zip(emission._margins(), draws.reshape(4000, -1).T, strict=True):
        assert stats.kstest(part._tails(column, 2, spread)[0][:, 1], "uniform").pvalue > 0.01
    if draws.ndim > 1:
        assert_allclose(np.cov(draws.T), COVS[1], atol=0.05)


@pytest.mark.parametrize("name", CASES)
def test_the_start_from_data_tells_the_states_apart(name):
    """A model file that names only the family gets most of the true model's log-likelihood."""
    (values, states), entry = readings(name), {"type": name}
    entry |= {"trials": [6, 9]} if name == "Binomial" else {}
    file = {"model": {"states": [0, 1]}, "transitions": {"0->1": "Exponential"}, "emission": entry}
    file["data"] = {"value": ["a", "b", "c"][: values[0].size]}
    layout = Layout(Declaration(Section(file, "", [*file, "covariates"])).model)
    starts = from_data(layout, ct.Data(np.arange(len(values)), values))
    found, truth = (
        max(on_host(each, values)[np.arange(len(values)), states].mean() for each in emissions)
        for emissions in ([layout.build(theta).emission for theta in starts], [example(name)])
    )
    assert truth - 0.4 < found < truth + 0.05


@pytest.mark.parametrize("name", CASES)
def test_saved_under_its_public_name_in_version_2(name, tmp_path):
    laws = {(0, 1): ct.Gamma(shape=2, scale=1), (1, 0): ct.LogNormal(mu=0, sigma=1)}
    model = ct.Model(ct.CompetingRisks(laws), example(name))
    ct.save(path := tmp_path / "model.json", model)
    saved, loaded = json.loads(path.read_text()), ct.load(path)
    assert (saved["version"], saved["model"]["emission"]["type"]) == (2, f"emissions.{name}")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert flatten(loaded).tolist() == flatten(model).tolist()


@pytest.mark.parametrize(
    ("name", "value", "takes"),
    [
        ("Gamma", 0, "a positive number"),
        ("LogNormal", -1, "a positive number"),
        ("StudentT", np.inf, "a finite number"),
        ("Beta", 1, "a number strictly between 0 and 1"),
        ("Binomial", 10, "a whole number from 0 to 9"),
        ("NegativeBinomial", 0.5, "a count"),
        ("VonMises", np.inf, "a finite angle"),
        ("MultivariateNormal", np.inf, "finite numbers"),
    ],
)
def test_a_reading_outside_the_support_names_its_row(name, value, takes):
    values = readings(name, 3)[0]
    values[1] = value
    data = ct.Data([0, 2.5, 3], values, subjects=["p", "p", "p"])
    with pytest.raises(ct.DataError, match=f"subject p, time 2.5.*emissions.{name} takes {takes}"):
        ct.log_likelihood(ct.Model(CHAIN, example(name)), data)
    assert np.isneginf(on_host(example(name), values)[1]).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: emissions.Gamma(2, 1), "emissions.Gamma's shape or scale must be a list"),
        (lambda: emissions.Binomial(2.5, [0.5]), "whole numbers"),
        (lambda: emissions.Binomial(2, [0.5, 1.2]), "between 0 and 1, but is 1.2 for state 1"),
        (lambda: jax.jit(lambda n: emissions.Binomial(n, [0.5]))(3), "trials is traced"),
        (lambda: emissions.MultivariateNormal(MEANS, np.eye(2)), "a square matrix"),
        (lambda: emissions.MultivariateNormal(MEANS, np.tri(3)), "not symmetric"),
        (lambda: emissions.MultivariateNormal(MEANS, COVS - 0.1), "state 1 is not positive"),
        (lambda: ct.Model(CHAIN, emissions.MultivariateNormal([[0]], [[1]])), "for 1 states"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(ct.ModelError, match=message):
        make()


def test_every_free_vector_gives_covariances_and_pulls_gradients_back():
    model, random = ct.Model(CHAIN, example("MultivariateNormal")), np.random.default_rng(0)
    layout = Layout(model)
    assert_allclose(layout.build(layout.theta).emission.cov, COVS)
    theta, slopes = random.normal(0, 2, len(layout.theta)), random.normal(size=len(flatten(model)))
    assert np.linalg.eigvalsh(layout.build(theta).emission.cov).min() > 0
    expected = jax.jit(jax.grad(lambda theta: layout.recipe.flat(theta) @ slopes))(theta)
    assert_allclose(layout.recipe.pull_back(theta, slopes), expected, 1e-9, 1e-12)


def test_only_covariances_that_can_be_held_are_fixed():
    model = ct.Model(CHAIN, emissions.MultivariateNormal(MEANS, [[2, 0, 1], [0, 2, 1], [1, 1, 2]]))
    for fixed, kept in ("emission.cov", ...), ("emission.cov[1,0]", (1, 0)), ("cov[2,2]", (2, 2)):
        layout = Layout(model, fixed)
        moved = layout.build(layout.theta + 0.3).emission.cov
        assert_allclose(moved[kept], np.asarray(model.emission.cov)[kept], atol=1e-15)
    with pytest.raises(ct.ModelError, match="only some covariances"):
        Layout(model, "emission.cov[2,0]")


def known_states(name):
    values, states = readings(name)
    data = ct.Data(np.arange(len(values)), values, allowed=states[:, None] == np.arange(2))
    return ct.fit(ct.Model(CHAIN, example(name), initial=[1, 0]), data), values[states == 1], data


@pytest.mark.slow
def test_a_fit_with_known_states_gives_the_sample_covariance_and_its_errors():
    fit, own, data = known_states("MultivariateNormal")
    cov = np.cov(own.T, bias=True)
    assert fit.converged and fit.n_parameters == 2 + 2 * (3 + 6)
    assert_allclose(fit.model.emission.cov[1], cov, atol=1e-4)
    errors = np.sqrt((cov**2 + np.outer(cov.diagonal(), cov.diagonal())) / len(own))
    assert_allclose(fit.interval("emission.cov[high").se, errors[np.tril_indices(3)], 5e-3)
    scores = (own - own.mean(0)) / own.std(0)
    assert_allclose(ct.residuals(fit.model, data).residuals[data.allowed[:, 1]], scores, atol=1e-3)


@pytest.mark.slow
def test_a_fit_with_known_states_gives_the_share_of_successes():
    fit, own, _ = known_states("Binomial")
    found, share = fit.interval("emission.prob[high]"), own.mean() / 9
    assert_allclose(found[:2], [share, np.sqrt(share * (1 - share) / 9 / len(own))], 1e-3)
    assert fit.model.emission.trials == (6, 9) and fit.n_parameters == 4
