"""What format version 2 adds to a model: a centre, chosen transitions, a regression and a trend."""

from typing import Any

from ..._errors import ModelError
from ..._model.covariates.effects import chosen_edges
from ..._model.covariates.trend import Trend
from ..._model.family import replace
from ..._model.model import Model
from .values import entries, expect, read_number, read_numbers, write_numbers

COVARIATE_KEYS = ("centre", "transitions", "regression", "trend")
# The range of a user's own parameter may have been guessed from a value that a fit then changed.
_GUESSED = {"real", "positive"}


def write_covariates(model: Model) -> dict[str, Any]:
    """Each of the `COVARIATE_KEYS`; empty where the model has none."""
    states, trend, regression = model.chain.states, model.trend, model.regression or {}
    return {
        "centre": dict(model.centre or {}),
        "transitions": {
            name: [[states[x], states[y]] for x, y in edges] for name, edges in model.limits
        },
        "regression": {
            name: {
                "link": link,
                "coefficients": {k: write_numbers(b) for k, b in regression[name].items()},
            }
            for name, *_, link in model.targets
        },
        "trend": trend and {"knots": list(trend.knots), "degree": trend.degree},
    }


def _part(saved: dict[str, Any], key: str) -> Any:
    return expect(saved.get(key, {}), dict, f"model.{key}").items()


def read_options(saved: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Model` that these keys give."""
    regression, trend = {}, None
    for name, own in _part(saved, "regression"):
        where = f"the regression on {name!r:.80}"
        given = expect(entries(own, where, ("link", "coefficients"))["coefficients"], dict, where)
        regression[name] = {k: read_numbers(value, where) for k, value in given.items()}
    if "trend" in saved:
        own = entries(saved["trend"], "model.trend", ("knots", "degree"))
        knots = [read_number(x, "model.trend") for x in expect(own["knots"], list, "model.trend")]
        trend = Trend(knots, expect(own["degree"], int, "model.trend"))
    centre = {name: read_number(value, "model.centre") for name, value in _part(saved, "centre")}
    return {"centre": centre, "regression": regression, "trend": trend}


def with_saved_structure(model: Model, saved: dict[str, Any]) -> Model:
    """With the effects' chosen transitions and the regression's links as they were."""
    limits, targets = [], []
    for name, edges in _part(saved, "transitions"):
        where = f"the effect of {name!r:.80}"
        if name not in (model.effects or ()):
            raise ModelError(f"model.transitions names {where}, which model.effects lacks")
        pairs = (tuple(expect(edge, list, where)) for edge in expect(edges, list, where))
        limits.append((name, chosen_edges(pairs, where, model.chain)))
    for target in model.targets:
        link = saved["regression"].get(target.name, {}).get("link")
        if link != target.link and not (isinstance(link, str) and {link, target.link} == _GUESSED):
            raise ModelError(f"the regression on {target.name!r} needs the link {target.link!r}")
        targets.append(target._replace(link=link))
    return replace(model, limits=tuple(sorted(limits)), targets=tuple(targets))
