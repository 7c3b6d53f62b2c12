"""The laws against arbitrary precision, SciPy and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy import stats

import ctsmc_jax as ct
from tests.oracles.laws import FORMULAS, cumulative_hazard, log_cumulative_hazards


def quick_jit(function):
    """These functions run on a few numbers, so optimising them would be all of their cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def erlang(phases, rate=2.0):
    generator = rate * (np.eye(phases, k=1) - np.eye(phases))
    return ct.PhaseType(initial=np.eye(phases)[0], generator=generator)


def mixture(weight):
    parts = [ct.Weibull(shape=3, scale=1), ct.Lomax(shape=2.5, scale=2)]
    return ct.Mixture(weights=[weight, 1 - weight], laws=parts)


def extreme_laws():
    stiff = [[-1024, 1000, 0], [2**-7, -(2**-6), 2**-8], [1, 0, -3]]
    return [
        ct.Exponential(rate=3),
        *(ct.Gamma(shape=a, scale=1 / a) for a in (0.05, 0.3, 1, 2.5, 20, 100, 1000, 5000)),
        *(ct.LogNormal(mu=0, sigma=sigma) for sigma in (0.01, 1, 10)),
        *(
            family(shape=shape, scale=1)
            for family in (ct.Weibull, ct.LogLogistic, ct.Lomax)
            for shape in (0.05, 1, 100, 1000)
        ),
        *(ct.Gompertz(shape=shape, rate=1) for shape in (-2, 0, 1e-9, 2)),
        erlang(3),
        ct.PhaseType(initial=[0.5, 0.5, 0], generator=stiff),
        # The slowest phase is never entered.
        ct.PhaseType(initial=[1, 0, 0], generator=[[-8, 4, 0], [0, -1, 0], [0, 0, -0.125]]),
        *(mixture(weight) for weight in (0, 0.25, 1)),
    ]


class Rayleigh(ct.Waiting):
    scale: jax.Array

    def log_survival(self, age):
        return -0.5 * (age / self.scale) ** 2


AGES = np.array([0, 1e-30, 1e-6, 0.3, 0.99, 1, 1.7, 800, 1e6, 1e12])
SCIPY = [
    (ct.Exponential(rate=2), stats.expon(scale=0.5)),
    (ct.Gamma(shape=2.5, scale=3), stats.gamma(2.5, scale=3)),
    (ct.Weibull(shape=0.6, scale=3), stats.weibull_min(0.6, scale=3)),
    (ct.LogNormal(mu=1, sigma=0.7), stats.lognorm(0.7, scale=np.e)),
    (ct.LogLogistic(shape=3, scale=2), stats.fisk(3, scale=2)),
    (ct.Lomax(shape=3, scale=2), stats.lomax(3, scale=2)),
    (ct.Gompertz(shape=0.5, rate=0.1), stats.gompertz(0.2, scale=2)),
    (erlang(3), stats.gamma(3, scale=0.5)),
    (Rayleigh(scale=2), stats.rayleigh(scale=2)),
]


@quick_jit
def curve(law, log_ages):
    return law._log_cumulative_hazard(log_ages)


@quick_jit
def derivatives(law, ages):
    """log_survival, and its first derivatives in the parameters."""
    vector, rebuild = ravel_pytree(law)
    return law.log_survival(ages), jax.jacfwd(lambda v: rebuild(v).log_survival(ages))(vector)


@quick_jit
def curvature(law, ages):
    """[age, i, j]: second derivatives of log_survival in the parameters and, last, in age."""
    vector, rebuild = ravel_pytree(law)
    hessian = jax.hessian(lambda v: rebuild(v[:-1]).log_survival(v[-1]))
    return jax.vmap(lambda age: hessian(jnp.append(vector, age)))(ages)


@pytest.mark.parametrize(("x64", "reach", "tolerance"), [(True, 150, 1e-13), (False, 40, 3e-5)])
def test_cumulative_hazards_are_accurate_in_both_tails(x64, reach, tolerance):
    near = np.geomspace(0.004, 7, 7)
    log_ages = np.concatenate([-near, near, [-reach, -12, 0, 12, reach]]).astype(np.float32)
    with jax.enable_x64(x64):
        for law in extreme_laws():
            found = curve(law, log_ages.astype(float))
            assert found.dtype == (np.float64 if x64 else np.float32)
            expected = log_cumulative_hazards(law, log_ages)
            np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=repr(law))


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-13), (False, 3e-5)])
def test_direct_survivals_are_accurate(x64, tolerance):
    ages = np.array([1e-20, 1e-6, 0.0999, 0.1001, 0.19, 0.21, 1, 3, 20, 25], np.float32)
    with jax.enable_x64(x64):
        for law in (
            *(ct.Gompertz(shape=shape, rate=3) for shape in (-2, -1, 0, 1e-9, 1)),
            ct.Gompertz(shape=2, rate=1e-12),
            *(ct.Lomax(shape=shape, scale=2) for shape in (0.05, 1000)),
            *(ct.LogLogistic(shape=shape, scale=2) for shape in (0.05, 1, 30)),
        ):
            with mp.workdps(40):
                expected = [-float(cumulative_hazard(law, age)) for age in ages.tolist()]
            found = derivatives(law, ages.astype(float))[0]
            np.testing.assert_allclose(found, expected, tolerance, 1e-37, err_msg=repr(law))


@pytest.mark.parametrize("x64", [True, False])
def test_survival_begins_at_one_and_falls_without_overflow(x64):
    with jax.enable_x64(x64):
        for law in extreme_laws():
            values, slopes = map(np.asarray, derivatives(law, AGES))
            assert values[0] == 0 and not slopes[0].any(), law
            assert np.isfinite(values).all() and np.isfinite(slopes).all(), law
            assert (np.diff(values) <= 0).all(), law
            assert values[-1] < values[-2] or (isinstance(law, ct.Gompertz) and law.shape < 0)


@pytest.mark.parametrize(
    "law",
    [
        *(ct.Gamma(shape=shape, scale=1 / shape) for shape in (0.05, 1, 2, 100)),
        ct.Weibull(shape=0.5, scale=2),
        ct.LogNormal(mu=0, sigma=0.05),
        ct.Lomax(shape=0.5, scale=2),
        ct.LogLogistic(shape=3, scale=0.5),
        *(ct.Gompertz(shape=shape, rate=2) for shape in (-1, 0, 0.1)),
    ],
    ids=repr,
)
def test_second_derivatives_match_arbitrary_precision(law):
    found = np.asarray(curvature(law, AGES))
    assert np.isfinite(found).all()
    parameters = [float(value) for value in jax.tree.leaves(law)]

    def log_survival(first, second, age):
        return -FORMULAS[type(law)](age, first, second)

    for row in (3, 5, 6):
        for i, j in zip(*np.triu_indices(3), strict=True):
            with mp.workdps(20):
                orders = np.bincount([i, j], minlength=3).tolist()
                expected = float(mp.diff(log_survival, (*parameters, AGES[row]), orders))
            assert found[row, i, j] == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("law", [erlang(3), mixture(0.25), mixture(0)], ids=repr)
def test_derivatives_of_compound_laws_match_differences_at_zero_entries_too(law):
    vector, rebuild = ravel_pytree(law)
    slopes = np.asarray(derivatives(law, AGES)[1])
    for column, step in enumerate(1e-7 * np.eye(len(vector))):
        # Lowering the diagonal keeps a phase's rate of ending non-negative.
        if isinstance(law, ct.PhaseType) and column >= 3:
            step[3 + 4 * ((column - 3) // 3)] -= 2e-7
        with mp.workdps(40):
            moved = rebuild(vector + step)
            change = [cumulative_hazard(law, a) - cumulative_hazard(moved, a) for a in AGES[3:7]]
        np.testing.assert_allclose(slopes[3:7] @ step, np.array(change, float), 1e-4, 1e-13)


def test_phase_type_has_the_curvature_of_the_gamma_law_that_it_equals():
    def moved(step):
        generator = (np.eye(2, k=1) - np.eye(2)) / (0.5 + step)
        return ct.PhaseType(initial=[1, 0], generator=generator).log_survival(AGES * (1 - step))

    found = np.asarray(quick_jit(jax.jacfwd(jax.jacfwd(moved)))(0.0))
    hessians = np.asarray(curvature(ct.Gamma(shape=2, scale=0.5), AGES))
    direction = np.stack([0 * AGES, 1 + 0 * AGES, -AGES], axis=1)
    assert np.isfinite(found).all()
    expected = np.einsum("ai,aij,aj->a", direction, hessians, direction)
    np.testing.assert_allclose(found[:8], expected[:8], rtol=1e-7)


@pytest.mark.slow
def test_a_phase_type_hazard_has_two_derivatives_at_the_least_ages_in_float32():
    def hazard(log_rate, age):
        generator = jnp.exp(log_rate) * jnp.array([[-2, 1.5], [0, -1]])
        law = ct.PhaseType(initial=[1, 0], generator=generator)
        return -jax.grad(law.log_survival)(age)

    with jax.enable_x64(False):
        curvature = jax.jit(jax.vmap(jax.grad(jax.grad(hazard)), (None, 0)))
        np.testing.assert_allclose(curvature(0.0, np.logspace(-17, -11, 7)), 0.5, 1e-4)


def test_known_values_of_gamma_and_weibull():
    values, slopes = derivatives(ct.Gamma(shape=2, scale=1), AGES)
    assert values[7] == pytest.approx(-800 + np.log(801), rel=1e-14)
    assert values[5] == pytest.approx(-0.306853, abs=1e-6)
    assert slopes[5, 0] == pytest.approx(0.375389, abs=1e-6)
    assert curvature(ct.Gamma(shape=2, scale=1), AGES)[5, 0, 0] == pytest.approx(-0.419703, 1e-5)
    for law, slope in (ct.Gamma(shape=1, scale=1), 1), (ct.Weibull(shape=0.5, scale=1), 0.5):
        values, slopes = derivatives(law, AGES)
        assert (values[5], slopes[5, 1]) == pytest.approx((-1, slope), rel=1e-13)


@given(st.floats(-3, 7), st.floats(-20, 20), st.floats(-3, 3))
def test_gamma_matches_arbitrary_precision_anywhere(log_shape, log_scale, place):
    law = ct.Gamma(shape=np.exp(log_shape), scale=np.exp(log_scale))
    ages = np.full_like(AGES, np.exp(log_shape + log_scale + place * np.exp(-log_shape / 2)))
    with mp.workdps(30):
        expected = -float(cumulative_hazard(law, ages[0]))
    assert derivatives(law, ages)[0][0] == pytest.approx(expected, rel=2e-12, abs=0)


@pytest.mark.parametrize(("law", "reference"), SCIPY, ids=[type(law).__name__ for law, _ in SCIPY])
def test_every_method_matches_scipy(law, reference):
    p = np.array([1e-9, 0.01, 0.5, 0.99])
    ages = reference.ppf(p)

    @quick_jit
    def methods(law):
        quantiles = law.quantile(np.append(p, [0, 1, 2]))
        draws = law.sample(jax.random.key(0), (2000,))
        return law.hazard(ages), law.log_density(ages), law.mean(), quantiles, draws

    hazard, log_density, mean, quantiles, draws = methods(law)
    np.testing.assert_allclose(hazard, reference.pdf(ages) / (1 - p), rtol=1e-11)
    np.testing.assert_allclose(log_density, reference.logpdf(ages), rtol=1e-11)
    np.testing.assert_allclose(mean, reference.mean(), rtol=1e-10)
    np.testing.assert_allclose(quantiles, [*ages, 0, np.inf, np.nan], rtol=1e-11)
    assert stats.kstest(np.asarray(draws), reference.cdf).pvalue > 1e-4


def test_mixture_survival_mean_and_draws():
    law = mixture(0.25)
    parts = stats.weibull_min(3), stats.lomax(2.5, scale=2)
    with mp.workdps(30):
        expected = [-float(cumulative_hazard(law, age)) for age in AGES]
    np.testing.assert_allclose(derivatives(law, AGES)[0], expected, rtol=1e-13)
    mean, draws = quick_jit(lambda law: (law.mean(), law.sample(jax.random.key(0), (2000,))))(law)
    assert mean == pytest.approx(0.25 * parts[0].mean() + 0.75 * parts[1].mean())
    test = stats.kstest(
        np.asarray(draws), lambda t: 0.25 * parts[0].cdf(t) + 0.75 * parts[1].cdf(t)
    )
    assert test.pvalue > 1e-4


@pytest.mark.parametrize("family", [ct.Weibull, ct.Gamma])
def test_the_hazard_at_age_zero_is_its_limit(family):
    hazard = quick_jit(lambda law: law.hazard(0))
    found = [hazard(family(shape=shape, scale=2)) for shape in (0.5, 1, 1.5)]
    assert found == pytest.approx([np.inf, 0.5, 0])


def test_stays_that_may_never_end():
    law = ct.Gompertz(shape=-1, rate=1)
    np.testing.assert_allclose(law.quantile(np.array([0.5, 0.7])), [-np.log1p(-np.log(2)), np.inf])
    assert law.mean() == ct.Lomax(shape=1, scale=1).mean() == np.inf


class PowerLaw(ct.Waiting):
    shape: float

    def log_survival(self, age):
        return -self.shape * jnp.log1p(age)


class Stretched(ct.Waiting):
    shape: jax.Array
    scale: jax.Array

    def log_survival(self, age):
        return -((age / self.scale) ** self.shape)


@pytest.mark.parametrize("shape", [0.05, 0.3, 5, 1000])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_default_mean_finds_any_scale_and_sharpness(shape, scale):
    expected = stats.weibull_min(shape, scale=scale).mean()
    assert Stretched(shape, scale).mean() == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(("shape", "mean"), [(3, 0.5), (1.01, 100), (1, np.inf), (0.5, np.inf)])
def test_the_default_mean_of_a_power_law(shape, mean):
    assert PowerLaw(shape).mean() == pytest.approx(mean, rel=1e-10)


def test_default_means_and_quantiles_have_two_derivatives():
    def both(shape):
        return jnp.stack([PowerLaw(shape).mean(), PowerLaw(shape).quantile(0.5)])

    median = float(mp.diff(lambda shape: 2 ** (1 / shape), 3, 2))
    np.testing.assert_allclose(quick_jit(jax.hessian(both))(3.0), [2 / 2**3, median], rtol=1e-9)


def test_a_users_numbers_become_parameters_unless_they_are_counts():
    class Steps(ct.Waiting):
        rate: float
        count: int
        name: str = eqx.field(static=True, default="steps")

        def log_survival(self, age):
            return -sum(self.rate * age for _ in range(self.count))

    assert eqx.filter_grad(lambda law: law.log_survival(2.0))(Steps(1, 3)).rate == -6
    assert repr(Steps(1, 3)) == "Steps(rate=1, count=3, name='steps')"


@pytest.mark.slow
def test_a_subclass_with_another_survival_does_not_inherit_closed_forms():
    class Faster(ct.Exponential):
        def log_survival(self, age):
            return 4 * super().log_survival(age)

    class Doubled(ct.Gamma):
        def log_survival(self, age):
            return 2 * super().log_survival(age)

    law = Faster(rate=0.5)
    assert (law.mean(), law.hazard(1.0)) == pytest.approx((0.5, 2))
    doubled = Doubled(shape=1, scale=1)
    assert doubled.log_survival(3.0) == pytest.approx(-6)
    assert not doubled._tabulate


def test_laws_stack_and_map():
    laws = [ct.Weibull(shape=shape, scale=2) for shape in (1, 2, 3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *laws)
    found = quick_jit(jax.vmap(lambda law: law.log_survival(1)))(stacked)
    np.testing.assert_allclose(found, [-1 / 2, -1 / 4, -1 / 8])
    assert repr(stacked) == "Weibull(shape=[1, 2, 3], scale=[2, 2, 2])"
    assert laws[0].shape.dtype == np.float64


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ct.Gamma(shape=2, scale=-1.5), "Gamma's scale must be positive.*-1.5"),
        (lambda: ct.Weibull(shape=0, scale=1), "Weibull's shape must be positive"),
        (lambda: ct.Exponential(rate=np.nan), "rate.*nan"),
        (lambda: ct.LogNormal(mu=np.inf, sigma=1), "mu must be finite"),
        (lambda: ct.Exponential(rate="2"), "must be a number.*'2'"),
        (lambda: ct.Exponential(rate=None), "must be a number.*None"),
        (lambda: ct.Exponential(rate=[1, 2]), "one number"),
        (lambda: mixture(1.5), "-0.5 for law 1"),
        (lambda: ct.Mixture(weights=[0.5, 0.6], laws=mixture(0).laws), "sums to 1.1"),
        (lambda: ct.Mixture(weights=[1], laws=mixture(0).laws), "1 weights for 2 laws"),
        (lambda: ct.Mixture(weights=[1], laws=[ct.Gamma]), "the class Gamma"),
        (lambda: ct.PhaseType(initial=[1, 0], generator=[[-1]]), "a row and a column"),
        (lambda: ct.PhaseType(initial=[1, 0], generator=[[-1, 2], [0, -1]]), "phase 0 that sums"),
        (lambda: ct.PhaseType(initial=[1, 0], generator=[[-1, -1], [0, -1]]), "cannot be negative"),
        (lambda: ct.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, 0]]), "never ends"),
        (lambda: erlang(65), "limit is 64"),
    ],
)
def test_bad_parameters_are_refused_inside_a_trace_too(make, message):
    for call in make, quick_jit(make):
        with pytest.raises(ct.ModelError, match=message):
            call()


def test_parameters_are_keyword_only():
    with pytest.raises(TypeError):
        ct.Gamma(2, 0.5)
