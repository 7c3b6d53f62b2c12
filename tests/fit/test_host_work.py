"""What surrounds a fit's one costly program runs in NumPy, and imports nothing slow."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax._fit.parameters.free import Layout
from ctsmc_jax._infer.readings import encode, row_log_likelihoods, visit_log_likelihoods

from .examples import TRUTH
from .parameters.test_free import EVERYTHING, custom

PREPARATION = """
import sys
import jax, numpy as np
import ctsmc_jax as ct
from ctsmc_jax._fit.parameters.free import Layout
from ctsmc_jax._fit.starts.rates import from_data, is_hopeless

compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
pair = dict(shape=2, scale=1)
laws = [ct.Weibull(**pair), ct.Gamma(**pair), ct.Lomax(**pair), ct.LogLogistic(**pair),
        ct.LogNormal(mu=0, sigma=1), ct.Gompertz(shape=1, rate=1), ct.Exponential(rate=1),
        ct.PhaseType(initial=[1, 0], generator=[[-2, 2], [0, -1]])]
mixture = ct.Mixture(weights=[1 / 8] * 8, laws=laws)
emission = ct.Independent(ct.Normal(mean=[0, 1], sd=1), ct.Poisson(rate=[1, 2]), ct.Observed(),
                          ct.Categorical(probs=[[0.9, 0.1], [0.2, 0.8]]))
data = ct.Data(np.arange(20), np.random.default_rng(0).integers(0, 2, (20, 4)))
for chain in (ct.Chain([[0, 1], [1, 0]], [mixture, {0: laws[0]}]),
              ct.CompetingRisks({(0, 1): mixture, (1, 0): laws[1]}),
              ct.Chain.from_generator([[0, 1], [2, 0]])):
    layout = Layout(ct.Model(chain, emission, initial="stationary", start="equilibrium"))
    assert not is_hopeless(layout.model, layout.build(from_data(layout, data)[0]))
assert "parameter" in ct.load(sys.argv[1]).summary()
print(compiled, list({"scipy.special", "scipy.sparse", "pandas"} & sys.modules.keys()))
"""


@pytest.mark.slow
def test_built_in_families_are_prepared_without_compiling(request):
    saved = request.config.rootpath / "tests/fixtures/fit-v1.json"
    done = subprocess.run(
        [sys.executable, "-c", PREPARATION, saved], capture_output=True, text=True
    )
    assert done.stdout.strip() == "[] []", done.stderr


def test_the_host_and_jax_agree_on_the_readings():
    values = [[0.3, 0, "a"], [np.nan, 3, "c"], [-2, np.nan, None], [1, 170, "b"]]
    model, data = ct.Model(EVERYTHING.chain, EVERYTHING.emission), ct.Data(range(4), values)
    expected = row_log_likelihoods(model, encode(model, data), None)
    np.testing.assert_allclose(visit_log_likelihoods(model, data), expected, rtol=1e-13)


MARKOV = ct.Model(ct.Chain.from_generator([[0, 1, 3], [2, 0, 0.5], [0, 0, 0]]))


@pytest.mark.parametrize(
    "layout",
    [
        Layout(EVERYTHING, fit_initial=True),
        Layout(EVERYTHING, ["probs[a,b]", "phase_rate[a][1->0]"], ["effects.age"]),
        Layout(MARKOV),
        Layout(MARKOV, "rate[0->1]", [["rate[0->2]", "rate[1->0]"]]),
        Layout(MARKOV, "jump[0->1]"),
        Layout(TRUTH, ["chain", "emission"]),
        Layout(custom()),
    ],
)
def test_pulling_back_is_the_transposed_jacobian(layout):
    random = np.random.default_rng(0)
    theta = random.normal(size=len(layout.theta))
    jacobian = np.asarray(jax.jit(jax.jacfwd(layout.recipe.flat))(theta))
    by_slot = random.normal(size=(2, 3, len(jacobian)))
    for slopes in by_slot, by_slot[0, 0]:
        found = layout.recipe.pull_back(theta, slopes)
        np.testing.assert_allclose(found, slopes @ jacobian, rtol=1e-12, atol=1e-13)
