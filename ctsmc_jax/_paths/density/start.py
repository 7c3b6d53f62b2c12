"""The first stay of each subject: which state it is in, and how old it already is."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._arrays import float_dtype, in_chunks
from ..._model.chains import AnyChain
from ..._model.model import Model
from ..._model.moments import stationary
from ..stays import log_sum
from .ages import age_rule
from .timeline import Timeline

_CHUNK = 16


class FirstStay:
    """`log_weight[subject, state]` holds the initial law and the first visit's readings.

    The first stay has the age `age[subject]`, unless the subject is `mixed`: then it is in
    equilibrium, and `ages` gives a quadrature rule for its age.
    """

    def __init__(
        self, model: Model, timeline: Timeline, log_likelihoods: Float[np.ndarray, "subject state"]
    ) -> None:
        self._timeline = timeline
        with np.errstate(divide="ignore"):
            if model.initial is None:
                total = log_sum(log_likelihoods, axis=1)[:, None]
                self.log_weight = log_likelihoods - np.where(np.isfinite(total), total, 0)
            elif isinstance(model.initial, str):
                self.log_weight = log_likelihoods + np.log(_long_run(model, timeline))
            else:
                self.log_weight = log_likelihoods + np.log(np.asarray(model.initial, np.float64))
        begins = timeline.exact[timeline.first]
        self.age = np.nan_to_num(timeline.elapsed)
        remembers = model.start == "equilibrium" and not timeline.hazards.markov
        self.mixed = np.isnan(timeline.elapsed) & ~begins & remembers
        self.nodes = self._widths = np.ones((timeline.hazards.states, 1))
        if self.mixed.any():
            self.nodes, self._widths = age_rule(timeline.hazards)
        states, oldest = np.arange(len(self.nodes)), self.nodes[:, -1]
        self._totals = timeline.hazards.total(states[:, None], self.nodes)
        # At the oldest age each channel's survival falls as this power of age.
        self._powers = np.exp(timeline.hazards.log_hazard(states, oldest)) * oldest[:, None]

    def ages(
        self, subject: np.ndarray, state: np.ndarray
    ) -> tuple[Float[np.ndarray, "stay node"], Float[np.ndarray, "stay node"]]:
        """Ages and their log probabilities, for the density survival / mean."""
        factor = self._timeline.factor(state, self._timeline.first[subject])
        spent = (self._totals[state] * factor[..., None, :]).sum(axis=-1)
        with np.errstate(divide="ignore"):
            logs = np.log(self._widths[state]) - spent
        logs[:, -1] -= np.log(np.maximum((self._powers[state] * factor).sum(axis=-1) - 1, 1e-9))
        return self.nodes[state], logs - log_sum(logs, axis=1)[:, None]


@eqx.filter_jit
def _stationary(chain: AnyChain, log_ratios: np.ndarray | None) -> Array:
    if log_ratios is None:
        return stationary(chain)
    return jax.vmap(lambda ratios: stationary(chain, ratios))(log_ratios)


def _long_run(model: Model, timeline: Timeline) -> Float[np.ndarray, "*subject state"]:
    """The long-run occupancy at each subject's first covariates."""
    if not timeline.has_effects:
        return np.maximum(np.asarray(_stationary(model.chain, None), np.float64), 0)
    _, examples, kinds = np.unique(timeline.covariates[timeline.first], True, True, axis=0)
    states = np.arange(timeline.hazards.states)

    def shares(visits: np.ndarray) -> Array:
        ratios = timeline.log_ratios(states, visits[:, None])
        return _stationary(model.chain, ratios.astype(float_dtype()))

    return np.maximum(in_chunks(shares, timeline.first[examples], _CHUNK), 0)[kinds.ravel()]
