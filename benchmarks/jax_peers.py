"""Beside jact, which predicts on an even grid, and dynamax, which filters Markov chains."""

import jax
import jax.numpy as jnp
import numpy as np

import ctsmc_jax as ct

from .records import study
from .short import meshed, value, value_and_gradient
from .timing import row, seconds, table, warm

HORIZON, STEPS = 4, 4096
# Competing Weibull hazards as (shape, scale). The stay in a begins at time 0.
MODELS = {
    "cycle": {"ab": (1.5, 1), "bc": (2, 1.5), "ca": (2.5, 0.8)},
    "illness and death": {"ab": (2, 2), "ac": (3, 5), "bc": (2, 2.5)},
    "singular hazards": {"ab": (1.43, 8.72), "ac": (0.44, 418.32), "bc": (0.71, 6.78)},
}


def _jact_time(edges):
    import jact

    def hazard(shape, scale):
        return lambda t, d, **_: shape / scale * (d / scale) ** (shape - 1)

    hazards = {tuple(edge): hazard(*law) for edge, law in edges.items()}
    model = jact.StateSpace(states=list("abc"), transitions=list(hazards)).build(
        transitions=hazards
    )
    grid = {"horizon": HORIZON, "steps_per_unit": STEPS // HORIZON, "record_every": STEPS}
    return warm(lambda: np.asarray(model.solve(initial="a", **grid).probability)[-1].ravel())


def _our_time(edges, tol):
    laws = {tuple(edge): ct.Weibull(shape=k, scale=s) for edge, (k, s) in edges.items()}
    chain = ct.CompetingRisks(laws, states=list("abc"))
    return warm(lambda: np.asarray(ct.transition_probs(chain, [HORIZON], tol=tol))[0, 0])


def jact(_):
    table("`transition_probs`", "Time", "Error", "jact at 4,096 steps", "Its error")
    for name, edges in MODELS.items():
        truth, cells = _our_time(edges, 1e-12)[1], []
        for time, found in _our_time(edges, None), _jact_time(edges):
            cells += [seconds(time), f"{np.abs(found - truth).max():.0e}"]
        row(name, *cells)


def _dynamax(model, data):
    from dynamax.hidden_markov_model import hmm_filter

    rates = jnp.stack([law.rate for law in model.chain.waiting])
    generator = rates[:, None] * (model.chain.jump - jnp.eye(len(rates)))
    gaps = jnp.diff(data.times)
    matrices = jax.vmap(lambda gap: jax.scipy.linalg.expm(generator * gap))(gaps)
    logs = jax.vmap(model.emission.log_prob)(data.values)
    return hmm_filter(model.initial, matrices, logs).marginal_loglik


def dynamax(_):
    table("Markov, four states", "Value", "dynamax", "With gradient", "dynamax", "Difference")
    for rows in 100, 10_000:
        given = meshed(*study("markov", rows))
        ours, theirs = warm(value, *given), warm(jax.jit(_dynamax), *given[:2])
        slopes = (
            warm(value_and_gradient, *given),
            warm(jax.jit(jax.value_and_grad(_dynamax)), *given[:2]),
        )
        times = (seconds(time) for time, _ in (ours, theirs, *slopes))
        row(f"{rows:,} rows", *times, f"{abs(ours[1] - theirs[1]):.0e}")
