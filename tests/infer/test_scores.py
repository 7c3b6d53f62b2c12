"""Each subject's score from the backward sweep, against differences of its log-likelihood."""

import numpy as np
import pytest
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax._fit.parameters.free import Layout
from ctsmc_jax._infer.precision import widened
from ctsmc_jax._infer.scores import Scorer
from ctsmc_jax._infer.solve import plan
from ctsmc_jax._infer.sweeper import PathSweeper, Sweeper, path_is_known
from tests.conftest import slow_but

RANDOM = np.random.default_rng(0)
JUMP = np.array([[0, 0.7, 0.3], [0.4, 0, 0.6], [0.5, 0.5, 0]])
NORMAL, EFFECTS = ct.Normal(mean=[0, 1, 2], sd=0.6), {"z": {(0, 1): 0.3, (1, 2): -0.4}}
WEIBULLS = [ct.Weibull(shape=shape, scale=1) for shape in (0.7, 1.5, 3)]
RACE = {(0, 1): WEIBULLS[0], (0, 2): WEIBULLS[1], (1, 0): WEIBULLS[2], (1, 2): WEIBULLS[1]}
DRAWN = [{1: WEIBULLS[1], 2: ct.Lomax(shape=3, scale=2)}, WEIBULLS[0], ct.Gamma(shape=2, scale=0.5)]
RING = np.roll(np.eye(9), 1, 1) + 0.3 * np.roll(np.eye(9), -1, 1)
MODELS = {
    "markov": ct.Model(
        ct.Chain.from_generator(JUMP), NORMAL, initial="stationary", effects=EFFECTS
    ),
    "nine": ct.Model(ct.Chain.from_generator(RING), ct.Normal(mean=np.arange(9) / 4, sd=1)),
    "single": ct.Model(ct.Chain(JUMP, WEIBULLS), NORMAL, initial=[0.2, 0.3, 0.5], end="exit"),
    "competing": ct.Model(ct.CompetingRisks(RACE), NORMAL, effects=EFFECTS),
    "drawn": ct.Model(ct.Chain(JUMP, DRAWN), NORMAL),
    "drawn with effects": ct.Model(ct.Chain(JUMP, DRAWN), NORMAL, effects=EFFECTS),
    "equilibrium": ct.Model(ct.Chain(JUMP, WEIBULLS), NORMAL, start="equilibrium", effects=EFFECTS),
}


def rows(regular):
    gaps = np.full((3, 40), 0.25) if regular else RANDOM.uniform(0.1, 0.6, (3, 40))
    return ct.Data(
        gaps.cumsum(1).ravel(),
        RANDOM.normal(1, 1, 120),
        subjects=np.arange(3).repeat(40),
        exact=np.arange(120) % 17 == 5,
        weights=np.array([1.0, 2, 2]).repeat(40),
        covariates={"z": np.arange(120) // 30 % 2},
    )


def check(model, data, sweeper):
    layout = Layout(widened(model), fit_initial=hasattr(model.initial, "shape"))
    scorer = Scorer(layout.model, data)
    alone, pooled = (sweeper(scorer, scorer.problem(layout.model), each) for each in (True, False))

    def values(theta):
        return scorer(alone.moved_to(scorer.problem(layout.build(theta))), True)[0]

    way = np.random.default_rng(1).normal(size=len(layout.theta))
    expected = (values(layout.theta + 1e-6 * way) - values(layout.theta - 1e-6 * way)) / 2e-6
    scores = layout.recipe.pull_back(layout.theta, scorer(alone, True)[1])
    np.testing.assert_allclose(scores @ way, expected, 1e-6, 1e-6)
    total = layout.recipe.pull_back(layout.theta, scorer(pooled, False)[1])[0]
    np.testing.assert_allclose(total, scorer.weights @ scores, 1e-8, 1e-8)
    return values(layout.theta)


@pytest.mark.parametrize("name", slow_but(["markov", "competing"], MODELS))
def test_scores_are_the_slopes_of_the_subjects_log_likelihoods(name):
    def sweeper(scorer, problem, by_subject):
        planner = plan(problem, scorer.data, scorer.record, 1e-6)
        division = planner.divide(planner.first_guess())
        return Sweeper(problem, division, apart=scorer.apart(by_subject))

    for regular in False, True:
        check(MODELS[name], rows(regular), sweeper)


def test_where_every_jump_is_seen_the_likelihood_is_a_sum_of_hazards_and_survivals():
    model = ct.Model(ct.CompetingRisks(RACE), effects=EFFECTS)
    data = ct.Data(
        [0, 0.5, 0.9, 2, 2.4, 0, 1.1],
        [0, 0, 1, 0, 2, 1, 1],
        subjects=[0] * 5 + [1] * 2,
        exact=[0, 0, 1, 1, 1, 0, 0],
        watched=[1] * 7,
        covariates={"z": [0, 1, 1, 0, 0, 2, 2]},
    )
    first, second, third = (stats.weibull_min(shape) for shape in (0.7, 1.5, 3))

    def log_hazard(law, age):
        return law.logpdf(age) - law.logsf(age)

    stay = (
        first.logsf(0.5) + np.exp(0.3) * (first.logsf(0.9) - first.logsf(0.5)) + second.logsf(0.9)
    )
    one = stay + 0.3 + log_hazard(first, 0.9) + third.logpdf(1.1) + np.exp(-0.4) * second.logsf(1.1)
    one += first.logsf(0.4) + second.logpdf(0.4)
    other = third.logsf(1.1) + np.exp(-0.8) * second.logsf(1.1)

    def sweeper(_, problem, __):
        assert path_is_known(problem)
        return PathSweeper(problem)

    np.testing.assert_allclose(check(model, data, sweeper), [one, other], 1e-13)
    np.testing.assert_allclose(ct.filter(model, data).log_likelihood, one + other, 1e-12)
