"""What all predictions share: the people, the times that may be inf, and the result's form."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from .._arrays import AnyArray, is_traced, namespace
from .._data.labels import as_number
from .._errors import ModelError
from .._infer.scenario import People, by_chain
from .._infer.solve import delivered
from .._model.model import Model
from .lifetimes import lifetime
from .sweeps import Accuracy, ByTime, totals

Question = Callable[[Model, People], AnyArray]


def answered(
    question: Question, model: Model, people: People, how: Accuracy | None = None
) -> Array:
    """People who are alike are asked about once, unless a mesh has cells for each of them."""
    places, meshed = np.arange(people.size), how is not None and how.mesh is not None
    if people.size > 1 and not is_traced(people) and not meshed:
        columns = [*people.covariates.values(), people.elapsed, people.start_time]
        table = np.stack([column for column in columns if column is not None], 1)
        _, firsts, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
        people = people.take(firsts)
    groups = by_chain(model, people, singly=meshed)
    answers = [question(own, some) for own, some, _ in groups]
    places = np.argsort(np.concatenate([each for *_, each in groups]))[places.ravel()]
    return delivered(
        namespace(answers).concatenate(answers)[places if people.listed else places[0]]
    )


def by_horizon(
    at: np.ndarray, until: Callable[[np.ndarray], AnyArray], for_ever: Callable[[], AnyArray]
) -> AnyArray:
    """[person, time, ...] from the answers at the finite times and the one at inf."""
    finite = np.isfinite(at)
    if finite.all():
        return until(at)
    parts = [for_ever(), until(at[finite])] if finite.any() else [for_ever()]
    return namespace(parts).concatenate(parts, 1)[:, np.where(finite, np.cumsum(finite), 0)]


def accrued(
    field: str, model: Model, people: People, at: np.ndarray, discount: Any, how: Accuracy
) -> ByTime:
    """One field of `Accrued`."""
    rate = _rate(discount)
    return by_horizon(
        at,
        lambda finite: getattr(totals(model, people, finite, rate, how)[0], field),
        lambda: getattr(lifetime(model, people, rate, how), field),
    )


def _rate(discount: Any) -> Any:
    if is_traced(discount) and np.ndim(discount) == 0:
        return discount
    rate = None if np.ndim(discount) or isinstance(discount, str) else as_number(discount)
    if rate is None or rate < 0:
        raise ModelError(
            f"discount is {discount!r:.60}; give one continuous rate, 0 or more, for each unit of "
            "the chain's time, such as log(1.035) for 3.5% a year"
        )
    return rate or None
