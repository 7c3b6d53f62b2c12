"""What a chain will do by given times, from each state that it may be in now."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import AnyArray, namespace
from .._errors import DataError
from .._infer.scenario import Covariates, People, horizons, people_of
from .._mesh.mesh import Mesh
from .._model.chains import AnyChain
from .._model.model import Model
from .altered import stopped, target_states
from .asking import accrued, answered, by_horizon
from .lifetimes import lifetime
from .sweeps import Accuracy, probabilities


def transition_probs(
    chain: Model | AnyChain,
    at: Any,
    mesh: Mesh | None = None,
    *,
    tol: float | None = None,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
) -> Float[Array, "*person time state state"]:
    """The transition probabilities: where a subject will be.

    Args:
        chain: A chain or a model.
        at: Times from now.
        mesh: For `jit` and `vmap`, from `make_mesh(chain, at)`.
        tol: The error allowed in a probability, about: 1e-9 unless given (1e-7 in float32).
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: How long the first stay has already lasted: a number, or one for each person.
        start_time: The time now on the clock of the model's `trend`, likewise.

    Returns:
        `[time, x, y]`: P(in y at that time | in x now).

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> print(f"{ct.transition_probs(chain, [2])[0, 0, 0]:.3f}")
        0.368
    """
    at, how = horizons(at), Accuracy("transition_probs", mesh, tol)
    if np.isinf(at).any():
        raise DataError(
            "at must be a list of finite numbers here; for the long run use occupancy, or "
            "first_passage at inf for the chance of ending in a state"
        )
    asked = people_of(chain, covariates, elapsed, start_time)
    return answered(partial(probabilities, at=at, how=how), *asked, how)


def time_in_states(
    chain: Model | AnyChain,
    at: Any,
    mesh: Mesh | None = None,
    *,
    tol: float | None = None,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
    discount: Any = 0,
) -> Float[Array, "*person time state state"]:
    """The total length of stay in each state. At inf these are the life expectancies.

    Args:
        chain: A chain or a model.
        at: Times from now. They may include inf.
        mesh: For `jit` and `vmap`, from `make_mesh(chain, at)`.
        tol: The error allowed in a probability, about: 1e-9 unless given (1e-7 in float32).
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: How long the first stay has already lasted: a number, or one for each person.
        start_time: The time now on the clock of the model's `trend`, likewise.
        discount: A continuous rate: what happens at the time t counts `exp(-discount * t)`.

    Returns:
        `[time, x, y]`: the expected time in y up to that time, from x. It may be inf at inf.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> print(f"{ct.time_in_states(chain, [np.inf])[0, 0, 0]:.3f}")
        2.000
    """
    how = Accuracy("time_in_states", mesh, tol)
    question = partial(accrued, "time", at=horizons(at), discount=discount, how=how)
    return answered(question, *people_of(chain, covariates, elapsed, start_time), how)


def expected_entries(
    chain: Model | AnyChain,
    at: Any,
    mesh: Mesh | None = None,
    *,
    tol: float | None = None,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
    discount: Any = 0,
) -> Float[Array, "*person time state state"]:
    """The expected number of visits to each state, not counting the stay that is under way.

    Args:
        chain: A chain or a model.
        at: Times from now. They may include inf.
        mesh: For `jit` and `vmap`, from `make_mesh(chain, at)`.
        tol: The error allowed in a probability, about: 1e-9 unless given (1e-7 in float32).
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: How long the first stay has already lasted: a number, or one for each person.
        start_time: The time now on the clock of the model's `trend`, likewise.
        discount: A continuous rate: what happens at the time t counts `exp(-discount * t)`.

    Returns:
        `[time, x, y]`: the expected jumps into y up to that time, from x. It may be inf at inf.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> print(f"{ct.expected_entries(chain, [np.inf], discount=0.5)[0, 0, 1]:.3f}")
        0.500
    """
    how = Accuracy("expected_entries", mesh, tol)
    question = partial(accrued, "entries", at=horizons(at), discount=discount, how=how)
    return answered(question, *people_of(chain, covariates, elapsed, start_time), how)


def first_passage(
    chain: Model | AnyChain,
    target: Hashable | list[Hashable],
    at: Any,
    mesh: Mesh | None = None,
    *,
    tol: float | None = None,
    covariates: Covariates = None,
    elapsed: Any = 0,
    start_time: Any = 0,
) -> Float[Array, "*person time state"]:
    """The distribution function of the time at which a target is first reached.

    Args:
        chain: A chain or a model.
        target: A state's label, or a list of them.
        at: Times from now. They may include inf.
        mesh: For `jit` and `vmap`, from `make_mesh(chain, at)`.
        tol: The error allowed in a probability, about: 1e-9 unless given (1e-7 in float32).
        covariates: One person's, as a dict or a Series; or many people's, as a frame or a dict of
            columns, which gives the result a new first axis. A factor takes its label.
        elapsed: How long the first stay has already lasted: a number, or one for each person.
        start_time: The time now on the clock of the model's `trend`, likewise.

    Returns:
        `[time, x]`: P(the target has been reached by that time | in x now).

    Example:
        >>> chain = ct.Chain.from_generator([[0, 0.5], [0, 0]], ["well", "dead"])
        >>> print(f"{ct.first_passage(chain, 'dead', [2])[0, 0]:.3f}")
        0.632
    """
    at, how = horizons(at), Accuracy("first_passage", mesh, tol)
    model, people = people_of(chain, covariates, elapsed, start_time)
    targets = target_states(model, target)

    def question(model: Model, people: People) -> AnyArray:
        model = stopped(model, targets)
        reached = by_horizon(
            at,
            lambda finite: probabilities(model, people, finite, how),
            lambda: lifetime(model, people, None, how).entries,
        )[..., np.flatnonzero(targets)].sum(-1)
        return namespace(reached).where(targets[None, None], 1, reached)

    return answered(question, model, people, how)
