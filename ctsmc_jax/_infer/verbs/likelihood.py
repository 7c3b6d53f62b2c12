"""The log-likelihood."""

from jax import Array
from jaxtyping import Float

from ..._data.table import Data
from ..._mesh.comparison import Outcome
from ..._mesh.mesh import Mesh
from ..._mesh.stops import make_record
from ..._model.model import Model
from ..kernels import likelihood
from ..matching.pair import matched
from ..problem import weighted_total
from ..solve import delivered, solve


def total(outcome: Outcome, data: Data) -> Float[Array, ""]:
    """The weighted sum over the data's subjects."""
    by_subject = outcome.totals.log_likelihood
    weights = 1.0 if data.weights is None else data.weights
    return delivered(weighted_total(by_subject, weights))


def log_likelihood(
    model: Model,
    data: Data,
    mesh: Mesh | None = None,
    *,
    tol: float = 1e-6,
    per_subject: bool = False,
) -> Float[Array, "*subject"]:
    """log P(data | model), or -inf if the data are impossible.

    Args:
        model: The model.
        data: The rows of one subject or many.
        mesh: Needed under `jit`, `grad` and `vmap`; otherwise one is chosen.
        tol: The bound on the error divided by the number of rows, where no mesh is passed.
        per_subject: Give each subject's own value, unweighted, in order of first appearance.

    Returns:
        The total, in which each subject counts by its weight; or `[subject]`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> round(float(ct.log_likelihood(ct.Model(chain), ct.Data([0, 2], ["well"] * 2))), 6)
        -2.0
    """
    model, data = matched(model, data)
    outcome = solve("log_likelihood", likelihood, model, data, make_record(model, data), mesh, tol)
    if per_subject:
        return delivered(outcome.totals.log_likelihood)
    return total(outcome, data)
