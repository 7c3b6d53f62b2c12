"""The paper's simulations: random hidden chains, their data, and their Markov rival."""

from collections.abc import Sequence
from numbers import Integral
from typing import Literal, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import is_traced, random_generator
from .._data.table import Data
from .._errors import ModelError
from .._model.chains import Chain
from .._model.emissions import Normal
from .._model.labels import check_state_count
from .._model.laws import Exponential, Gamma, Weibull
from .._model.model import Model
from .._model.waiting import Waiting
from .._paths.path import Path
from .._paths.simulate import simulate
from .problem import paper_laws, positive, require_paper_chain

Family = Literal["gamma", "weibull"]
ChainOrModel = TypeVar("ChainOrModel", Chain, Model)

# The shape of the Gamma law from which each parameter is drawn: it varies by a quarter.
_CONCENTRATION = 16
_GAP_SHAPE = 2
MAX_RANDOM_ROWS = 10_000_000


def _random_law(generator: np.random.Generator, family: str) -> Waiting:
    first, second = generator.gamma(_CONCENTRATION, 1 / _CONCENTRATION, size=2)
    if family == "gamma":
        return Gamma(shape=13 * first, scale=1 / (40 * second))
    return Weibull(shape=5 * first, scale=0.7 * second)


def random_model(
    key: PRNGKeyArray,
    n_states: int = 4,
    *,
    families: Family | Sequence[Family] = ("gamma", "weibull"),
    noise: float = 0.5,
) -> Model:
    """A hidden chain drawn as in the paper's simulations.

    Each state's law is from one of `families`: Gamma of shape about 13 and rate about 40, or
    Weibull of shape about 5 and scale about 0.7. Jump rows are normalised uniform draws. The
    states are equally likely at first, and are read as 1, 2, … with Normal noise of sd `noise`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        n_states: The number of states.
        families: Some of "gamma" and "weibull".
        noise: The readings' standard deviation.

    Returns:
        A `Model`.

    Example:
        >>> ct.testing.random_model(jax.random.key(0), 3).chain.states
        (0, 1, 2)
    """
    if not isinstance(n_states, Integral) or n_states < 2:
        raise ModelError(f"n_states must be a whole number, at least 2, not {n_states!r}")
    check_state_count(n_states)
    names = list(families) if isinstance(families, list | tuple) else [families]
    if not names or any(name not in ("gamma", "weibull") for name in names):
        raise ModelError(f'families must be "gamma", "weibull" or both, not {families!r}')
    generator = random_generator(key)
    jump = generator.uniform(size=(n_states, n_states)) * (1 - np.eye(n_states))
    laws = [_random_law(generator, name) for name in generator.choice(names, n_states)]
    return Model(
        Chain(jump / jump.sum(axis=1, keepdims=True), laws),
        Normal(mean=np.arange(1, n_states + 1), sd=positive("noise", noise)),
        initial=np.full(n_states, 1 / n_states),
    )


def random_data(
    key: PRNGKeyArray, model: Model, horizon: float = 10.0, *, mean_gap: float = 0.5
) -> tuple[Data, Path]:
    """One subject's rows from 0 to `horizon`, with Gamma gaps of shape 2, and its true path.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        model: The model.
        horizon: The end of the record.
        mean_gap: The mean time between rows.

    Returns:
        `(data, path)`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> data, path = ct.testing.random_data(jax.random.key(0), ct.Model(chain))
        >>> data.n_subjects
        1
    """
    horizon, mean_gap = positive("horizon", horizon), positive("mean_gap", mean_gap)
    if horizon / mean_gap > MAX_RANDOM_ROWS:
        raise ModelError(
            f"horizon / mean_gap is {horizon / mean_gap:.3g} rows, and the limit is "
            f"{MAX_RANDOM_ROWS}; shorten the horizon"
        )
    # The gaps have a stream of their own, so that the key which drew the model can serve again.
    generator = random_generator(key).spawn(1)[0]
    gaps = generator.gamma(_GAP_SHAPE, mean_gap / _GAP_SHAPE, size=int(2 * horizon / mean_gap) + 50)
    times = np.cumsum(gaps)
    data, paths = simulate(key, model, np.concatenate([[0], times[times < horizon], [horizon]]))
    return data, paths[0]


def markov_approximation(chain_or_model: ChainOrModel) -> ChainOrModel:
    """The Markov chain with the same jump probabilities and mean stays.

    It has the same long-run occupancy and the same long-run rate of every transition: the paper's
    steady-state approximation. A `Model` keeps its emission and its boundary conditions.

    Args:
        chain_or_model: A chain, or a model.

    Returns:
        The same kind of object, with exponential stays.

    Example:
        >>> chain = ct.Chain([[0, 1], [1, 0]], [ct.Gamma(shape=2, scale=2)] * 2)
        >>> ct.testing.markov_approximation(chain).waiting[0]
        Exponential(rate=0.25)
    """
    if isinstance(chain_or_model, Model):
        if chain_or_model.effects or chain_or_model.regression:
            raise ModelError(
                "markov_approximation takes no covariate effects, regression or trend; leave "
                "them out"
            )
        markov = _markov_chain(chain_or_model.chain)
        return eqx.tree_at(lambda model: model.chain, chain_or_model, markov)
    return _markov_chain(chain_or_model)


def _markov_chain(given: object) -> Chain:
    remedy = "build a Chain.from_generator from ct.mean_stays instead"
    chain = require_paper_chain(given, "markov_approximation", remedy)
    laws = []
    for state, law in zip(chain.states, paper_laws(chain), strict=True):
        mean = None if law is None else law.mean()
        if mean is not None and not is_traced(mean) and np.isinf(mean):
            raise ModelError(
                f"the stay in state {state!r} has no finite mean, so the chain has no steady "
                "state to approximate; give it a lighter tail"
            )
        laws.append(None if mean is None else Exponential(rate=1 / mean))
    return Chain(chain.jump, laws, states=chain.states)
