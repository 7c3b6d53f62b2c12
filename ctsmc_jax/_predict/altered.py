"""Chains that turn one question into another: stopped at a target, or ended by a discount."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._arrays import namespace
from .._errors import ModelError
from .._infer.scenario import People
from .._model.chains import CompetingRisks
from .._model.channels import channels, transitions
from .._model.family import replace
from .._model.labels import state_index
from .._model.laws import Exponential
from .._model.model import Model

# The name of a covariate that is always 1, and the log of a share that counts as 0.
_CONSTANT, _NEVER = "\0", -200.0


def target_states(model: Model, target: Hashable | list[Hashable]) -> Bool[np.ndarray, " state"]:
    states = model.chain.states
    labels = target if isinstance(target, list | tuple | set | frozenset | np.ndarray) else [target]
    if not len(labels):
        raise ModelError("target is empty; give a state's label, or a list of them")
    return np.isin(np.arange(len(states)), [state_index(x, states, "target") for x in labels])


def stopped(model: Model, targets: Bool[np.ndarray, " state"]) -> Model:
    """With no way out of the targets."""
    chain = model.chain
    if isinstance(chain, CompetingRisks):
        kept = (item for item in chain.laws.items() if not targets[chain.states.index(item[0][0])])
        return replace(model, chain=replace(chain, laws=OrderedDict(kept)))
    waiting = tuple(None if end else wait for wait, end in zip(chain.waiting, targets, strict=True))
    jump = namespace(chain.jump).where(targets[:, None], 0, chain.jump)
    return replace(model, chain=replace(chain, jump=jump, waiting=waiting))


def discounted(model: Model, people: People, discount: Any) -> tuple[Model, People]:
    """With one more state, entered from every other at the rate `discount`.

    The chance of not yet being there is the discount factor, so its plain expectations are the
    discounted ones of the given chain. No wait may depend on its destination.
    """
    chain, effects = model.chain, dict(model.effects or {})
    states = chain.states
    if isinstance(chain, CompetingRisks):
        laws = dict(chain.laws)
    else:
        # One law and a row of `jump` are competing copies of the law, each with its share.
        exits, xp = channels(chain), namespace(chain.jump)
        law_of = dict(zip(exits.source, exits.laws, strict=True))
        edges = np.argwhere(transitions(chain)).tolist()
        laws = {(states[x], states[y]): law_of[x] for x, y in edges}
        jump = xp.asarray(chain.jump)
        effects[_CONSTANT] = xp.where(jump > 0, xp.log(xp.where(jump > 0, jump, 1)), _NEVER)
        people = people._replace(covariates=people.covariates | {_CONSTANT: np.ones(people.size)})
    end = "the discount" + "'" * max(len(str(state)) for state in states)
    laws |= dict.fromkeys(((state, end) for state in states), Exponential(rate=discount))
    effects = {name: namespace(each).pad(each, (0, 1)) for name, each in effects.items()}
    longer = CompetingRisks(laws, (*states, end))
    return replace(model, chain=longer, effects=effects or None), people
