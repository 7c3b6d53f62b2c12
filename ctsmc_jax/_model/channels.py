"""One form for every chain: a list of channels, each a clock by which a state can be left."""

from typing import Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import AnyArray, float_dtype, is_traced, namespace
from .chains import AnyChain, CompetingRisks
from .laws import Exponential
from .waiting import Waiting

Kind = Literal["single", "competing", "drawn"]


class Channels(eqx.Module):
    """Channel c leaves the state `source[c]` by `laws[c]`, for y with probability `route[c, y]`.

    A living state has one channel ("single"), several that race ("competing"), or several of which
    one is drawn on entry with probability `weight` ("drawn").
    """

    laws: tuple[Waiting, ...]
    source: tuple[int, ...] = eqx.field(static=True)
    route: Float[AnyArray, "channel state"]
    weight: Float[AnyArray, " channel"] | None
    kind: Kind = eqx.field(static=True)

    def by_source(self) -> dict[int, "Channels"]:
        """The channels of each state that can be left. A lone one has no weight."""
        found = {}
        for x in dict.fromkeys(self.source):
            own = slice(self.source.index(x), self.source.index(x) + self.source.count(x))
            weight = None if self.weight is None or self.source.count(x) == 1 else self.weight[own]
            found[x] = Channels(
                self.laws[own], self.source[own], self.route[own], weight, self.kind
            )
        return found


def channels(chain: AnyChain) -> Channels:
    """The chain's channels, in order of source and then destination; in NumPy unless traced."""
    listed = _listed(chain)
    laws = tuple(law for _, _, law in listed)
    source = tuple(x for x, _, _ in listed)
    rows = np.array(source, int)
    targets = np.array([y for _, y, _ in listed], int)
    one_hot = (targets[:, None] == np.arange(len(chain.states))).astype(float_dtype())
    if isinstance(chain, CompetingRisks):
        return Channels(laws, source, one_hot, None, "competing")
    xp = namespace(chain.jump)
    jump = xp.asarray(chain.jump, float_dtype())
    if (targets < 0).all():
        return Channels(laws, source, jump[rows], None, "single")
    route = xp.where(targets[:, None] < 0, jump[rows], one_hot)
    weight = xp.where(targets < 0, 1.0, jump[rows, targets])
    return Channels(laws, source, route, weight, "drawn")


def transitions(chain: AnyChain) -> Bool[np.ndarray, "state state"]:
    """Which jumps can happen. Of a traced `jump`, every entry that has a law may be positive."""
    possible = np.zeros((len(chain.states),) * 2, bool)
    for x, y, _ in _listed(chain):
        possible[x, slice(None) if y < 0 else y] = True
    np.fill_diagonal(possible, False)
    if isinstance(chain, CompetingRisks) or is_traced(chain.jump):
        return possible
    return possible & (np.asarray(chain.jump) > 0)


def is_markov(chain: AnyChain) -> bool:
    """Whether every hazard is constant, by the chain's structure alone."""
    racing = isinstance(chain, CompetingRisks)
    return all(type(law) is Exponential and (racing or y < 0) for _, y, law in _listed(chain))


def _listed(chain: AnyChain) -> list[tuple[int, int, Waiting]]:
    """The source, destination (-1 if `jump` draws it afterwards) and law of each channel."""
    index = {label: x for x, label in enumerate(chain.states)}
    if isinstance(chain, CompetingRisks):
        listed = [(index[x], index[y], law) for (x, y), law in chain.laws.items()]
    else:
        listed = []
        for x, wait in enumerate(chain.waiting):
            if isinstance(wait, dict):
                listed += [(x, index[y], law) for y, law in wait.items()]
            elif wait is not None:
                listed.append((x, -1, wait))
    return sorted(listed, key=lambda channel: channel[:2])


def knots_of(chain: AnyChain) -> tuple[float, ...]:
    """The ages at which some hazard is not smooth."""
    parts = jax.tree.leaves(chain, is_leaf=lambda part: isinstance(part, Waiting))
    return tuple(sorted({age for law in parts if isinstance(law, Waiting) for age in law._knots()}))
