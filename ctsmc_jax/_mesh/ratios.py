"""Refuse covariate effects that float64 cannot hold.

An uncentred covariate, such as a calendar year, gives an enormous or a tiny hazard ratio that the
baseline makes up for. A baseline hazard saturates before it overflows, and their product would
then be wrong in silence.
"""

import numpy as np

from .._data.labels import quote
from .._errors import AccuracyError
from .._model.channels import channels
from .._model.laws import Exponential, Weibull
from .._model.model import Model
from .stops import Stops

# Logs of cumulative hazards that are still exact: for the two plain families, and for any law.
_PLAIN_REACH, _REACH = 680.0, 290.0
# No stay outlasts a cumulative hazard whose log is this, so it need not be exact beyond.
_SPENT = 10.0


def check_ratios(model: Model, stops: Stops) -> None:
    """On the host. Each covariate is taken at both ends of its range."""
    if not model.effects:
        return
    names, values = sorted(model.effects), np.asarray(stops.covariates)[:, : len(model.effects)]
    effects = np.stack([np.asarray(model.effects[name], np.float64) for name in names], -1)
    ends = np.stack([effects * values.min(0), effects * values.max(0)])
    if np.abs(ends).max(0).sum(-1).max() < _REACH - _SPENT:
        return
    lowest, highest = ends.min(0).sum(-1), ends.max(0).sum(-1)
    span = stops.longest_span()
    exits = channels(model.chain)
    for law, x, route in zip(exits.laws, exits.source, np.asarray(exits.route), strict=True):
        reach = _PLAIN_REACH if type(law) in (Weibull, Exponential) else _REACH
        saturated = span > 0 and law._log_cumulative_hazard(np.log(span)) > reach
        for y in np.flatnonzero(route):
            overflows = highest[x, y] > _PLAIN_REACH
            if overflows or (saturated and lowest[x, y] < _SPENT - reach):
                name = names[np.abs(ends[:, x, y]).max(0).argmax()]
                source, target = (quote(model.chain.states[state]) for state in (x, y))
                raise AccuracyError(
                    f"the covariates multiply the hazard from {source} to {target} by up to "
                    f"exp({(highest if overflows else lowest)[x, y]:.0f}), which is too far from "
                    f"1 to compute with; centre the covariate {name!r} by subtracting its mean, "
                    "or with Model(..., centre=...)"
                )
