"""What a chain implies with no horizon: its stays, its passage times and its long run."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import AnyArray, is_traced, namespace
from .._errors import ModelError
from .._infer.scenario import Covariates, People, people_of
from .._model.chains import AnyChain
from .._model.model import Model
from .._model.moments import stationary
from .altered import stopped, target_states
from .asking import answered
from .lifetimes import lifetime
from .stays import departures, for_each, log_ratios
from .sweeps import Accuracy


def mean_stays(
    chain: Model | AnyChain,
    *,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
) -> Float[Array, "*person state"]:
    """The mean sojourn time in each state; with `elapsed`, the mean time that is left.

    Args:
        chain: A chain or a model.
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: How long the first stay has already lasted: a number, or one for each person.
        start_time: The time now on the clock of the model's `trend`, likewise.

    Returns:
        `[state]`, with inf where the state absorbs or its tail is too heavy.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> ct.mean_stays(chain).tolist()
        [2.0, inf]
    """
    asked = people_of(chain, covariates, elapsed, start_time)
    return answered(lambda model, people: departures(model, people).mean, *asked)


def jump_probs(
    chain: Model | AnyChain,
    *,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
) -> Float[Array, "*person state state"]:
    """Where a stay leads: the transition matrix of the embedded jump chain.

    Args:
        chain: A chain or a model.
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: How long the first stay has already lasted: a number, or one for each person.
        start_time: The time now on the clock of the model's `trend`, likewise.

    Returns:
        `[x, y]`: P(the next state is y | in x now). A row sums to the chance that the stay ends.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> ct.jump_probs(chain).tolist()
        [[0.0, 1.0], [0.0, 0.0]]
    """
    asked = people_of(chain, covariates, elapsed, start_time)
    return answered(lambda model, people: departures(model, people).jump, *asked)


def mean_passage(
    chain: Model | AnyChain,
    target: Hashable | list[Hashable],
    *,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
) -> Float[Array, "*person state"]:
    """The mean first passage time. To death, it is the life expectancy.

    Args:
        chain: A chain or a model.
        target: A state's label, or a list of them.
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: How long the first stay has already lasted: a number, or one for each person.
        start_time: The time now on the clock of the model's `trend`, likewise.

    Returns:
        `[x]`: the mean time from x to the target: 0 within it, inf if it may never be reached.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> ct.mean_passage(chain, "dead").tolist()
        [2.0, 0.0]
    """
    model, people = people_of(chain, covariates, elapsed, start_time)
    targets, how = target_states(model, target), Accuracy("mean_passage", None, None)

    def question(model: Model, people: People) -> AnyArray:
        time = lifetime(stopped(model, targets), people, None, how).time[:, 0]
        return namespace(time).where(targets[None, None], 0, time).sum(2)

    return answered(question, model, people)


def occupancy(
    chain: Model | AnyChain,
    *,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
) -> Float[Array, "*person state"]:
    """The stationary distribution: the long-run share of time in each state.

    Args:
        chain: A chain or a model.
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: As for the other predictions. The long run does not depend on it.
        start_time: Likewise. Under a trend in steps, the long run is that of the last period.

    Returns:
        `[state]`. A chain whose long run depends on its start or on chance is refused.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> ct.occupancy(chain).tolist()
        [0.0, 1.0]
    """

    def question(model: Model, people: People) -> AnyArray:
        if model.trend and model.trend.degree:
            raise ModelError(
                "under a trend that never stops changing the chain has no long run; use "
                "transition_probs at a late time"
            )
        if model.trend:
            people = people._replace(start_time=np.full(people.size, model.trend.knots[-1]))
        shares = for_each(stationary, model.chain, log_ratios(model, people), people.size)
        if not is_traced(shares) and np.isnan(shares).any():
            raise ModelError(
                "the chain has no single long-run occupancy, since it can end up in several sets "
                "of states or has several infinite mean stays; use transition_probs at a late time"
            )
        return shares

    return answered(question, *people_of(chain, covariates, elapsed, start_time))
