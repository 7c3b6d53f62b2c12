"""What `simulate` and `sample` share: rows without readings, first states, and readings."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._arrays import AnyArray, namespace
from ..._data.table import Data, replace
from ..._infer.matching.covariates import require_covariates, with_indicators
from ..._infer.query import initial_probabilities, make_query
from ..._infer.regressed import part_at
from ..._mesh.stops import make_record
from ..._model import family
from ..._model.emissions import Observed
from ..._model.emissions.base import draw
from ..._model.model import Model


def matched_design(model: Model, design: Data) -> tuple[Model, Data]:
    """As `matched`, for rows that are all to get a reading."""
    model, design = with_indicators(model, design)
    require_covariates(model, replace(design, values=np.zeros(len(design.times))))
    return model, design


def blind(model: Model) -> Model:
    """The model with an emission that takes a column of missing values."""
    targets = tuple(target for target in model.targets if target.part != "emission")
    return family.replace(model, emission=Observed(), targets=targets)


def first_states(model: Model, design: Data) -> Float[AnyArray, "subject state"]:
    """The probabilities of each subject's first state, which are equal if the model has none."""
    model, states = blind(model), len(model.chain.states)
    found = initial_probabilities(model, make_query(model, design, make_record(model, design)))
    found = np.full((1, states), 1 / states) if found is None else found
    return namespace(found).broadcast_to(found, (design.n_subjects, states))


def readings(
    key: PRNGKeyArray,
    model: Model,
    states: Int[Array, " row"],
    covariates: Float[Array, "row covariate"] | None,
) -> Float[Array, "row ..."]:
    """One in each state, given the `row_covariates`. A level is given by its position."""

    def read(key: PRNGKeyArray, state: Array, own: Array | None) -> Array:
        return draw(model.emission if own is None else part_at(model, "emission", own), key, state)

    return jax.vmap(read)(jax.random.split(key, len(states)), states, covariates)
