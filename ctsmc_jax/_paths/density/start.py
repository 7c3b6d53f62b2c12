"""The first stay of each subject: which state it is in, and how old it already is."""

import numpy as np
from jaxtyping import Float

from ..._arrays import AnyArray
from ..._data.table import Data
from ..._infer.query import initial_probabilities, make_query
from ..._mesh.stops import make_record
from ..._model.model import Model
from ..batches import Tables, exp, log, log_sum, module_for
from .ages import age_rule
from .hazards import Index
from .timeline import Timeline


class FirstStay(Tables):
    """`log_weight[subject, state]` holds the initial law and the first visit's readings.

    The first stay has the age `age[subject]`, unless the subject is `mixed`: then it is in
    equilibrium, and `ages` gives a quadrature rule for its age.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        timeline: Timeline,
        log_likelihoods: Float[np.ndarray, "subject state"],
    ) -> None:
        if model.initial is None:
            total = log_sum(log_likelihoods, axis=1)[:, None]
            self.log_weight = log_likelihoods - np.where(np.isfinite(total), total, 0)
        else:
            initial = initial_probabilities(
                model, make_query(model, data, make_record(model, data))
            )
            self.log_weight = log_likelihoods + log(np.maximum(np.asarray(initial, np.float64), 0))
        begins = timeline.exact[timeline.first]
        self.age = np.nan_to_num(timeline.elapsed)
        remembers = model.start == "equilibrium" and not timeline.hazards.markov
        self.mixed = np.isnan(timeline.elapsed) & ~begins & remembers
        self._nodes = self._widths = np.ones((1, timeline.hazards.states))
        if self.mixed.any():
            self._nodes, self._widths = (part.T for part in age_rule(timeline.hazards))
        self.nodes = len(self._nodes)

    def ages(
        self, timeline: Timeline, subject: Index, state: Index
    ) -> tuple[Float[AnyArray, "node ..."], Float[AnyArray, "node ..."]]:
        """Ages and their log probabilities, for the density survival / mean."""
        xp, hazards = module_for(state), timeline.hazards
        visit, ages = timeline.first[subject], self._nodes[:, state]
        ages = ages * hazards.stretch(state, visit)
        factor = timeline.factor(state[None], visit[None], xp.zeros(visit[None].shape))
        spent = (hazards.total(state[None], ages, visit[None]) * factor).sum(axis=0)
        logs = log(self._widths[:, state]) - spent
        # At the oldest age the survival falls as this power of age.
        hazard = exp(hazards.log_hazard(state[None], ages[-1:], visit[None]))
        power = (hazard * factor).sum(axis=0) * ages[-1:]
        logs = xp.concatenate([logs[:-1], logs[-1:] - xp.log(xp.maximum(power - 1, 1e-9))])
        return xp.broadcast_to(ages, logs.shape), logs - log_sum(logs)
