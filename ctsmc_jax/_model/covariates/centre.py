"""The covariates' values at which a chain is the baseline, and the same hazards from other values.

To move a centre multiplies each baseline hazard by a constant. A chain can take that factor into
its own parameters only where its laws are closed under it, which each family says for itself.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._arrays import AnyArray, is_traced, module_of, to_numpy
from ..._errors import ModelError
from ..chains import AnyChain, CompetingRisks
from ..channels import channels
from ..family import replace


class Centre(Mapping[str, float]):
    """`{covariate: value}`, which cannot change, since it is part of a model's tree structure."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = dict(sorted(values.items()))

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


def as_centre(centre: Any, covariates: Iterable[str]) -> Centre | None:
    """Checked, and None if every value is 0."""
    if centre is None:
        return None
    if not isinstance(centre, Mapping):
        raise ModelError(f"centre is {centre!r:.80}; give {{covariate: number}}")
    known = list(covariates)
    for name, value in centre.items():
        if name not in known:
            raise ModelError(
                f"centre names {name!r:.80}, but the model has effects of {known or 'nothing'}; "
                "correct the name, or leave it out"
            )
        number = not is_traced(value) and np.ndim(value) == 0
        if not (number and np.asarray(value).dtype.kind in "iuf" and np.isfinite(value)):
            raise ModelError(
                f"the centre of {name!r} is {value!r:.80}; give one finite number, not a traced one"
            )
    values = {name: float(value) for name, value in centre.items() if value}
    return Centre(values) if values else None


def from_centre(centre: Centre | None, name: str, values: Any) -> Any:
    """A covariate's values as its effect multiplies them."""
    if not centre or name not in centre:
        return values
    return (values.astype(float) if is_traced(values) else np.asarray(values, float)) - centre[name]


def absorbs_factors(chain: AnyChain) -> Bool[np.ndarray, "state state"]:
    """On the host: the transitions on which `with_hazards_times` acts."""
    found = np.zeros((len(chain.states),) * 2, bool)
    for x, own in channels(to_numpy(chain)).by_source().items():
        for law, route in zip(own.laws, own.route, strict=True):
            # A wait drawn from several laws has the hazard of a mixture.
            if own.weight is None and law._with_hazard_times(np.zeros(())) is not None:
                found[x] |= route > 0
    return found


def with_hazards_times(chain: AnyChain, log_factors: Float[AnyArray, "state state"]) -> AnyChain:
    """The chain with each hazard times its factor, wherever it `absorbs_factors`."""
    if isinstance(chain, CompetingRisks):
        index, laws = chain.states.index, chain.laws.copy()
        for (x, y), law in chain.laws.items():
            scaled = law._with_hazard_times(log_factors[index(x), index(y)])
            laws[x, y] = law if scaled is None else scaled
        return replace(chain, laws=laws)
    xp = module_of(chain, log_factors)
    rows, waiting = list(chain.jump), list(chain.waiting)
    for x, wait in enumerate(chain.waiting):
        laws = list(wait.values()) if isinstance(wait, dict) else [wait]
        if len(laws) > 1 or laws[0] is None:
            continue
        logs = xp.where(rows[x] > 0, log_factors[x], -np.inf)
        shares = rows[x] * xp.exp(logs - logs.max())
        total = shares.sum() / rows[x].sum()
        if (law := laws[0]._with_hazard_times(logs.max() + xp.log(total))) is not None:
            rows[x] = shares / total
            waiting[x] = OrderedDict.fromkeys(wait, law) if isinstance(wait, dict) else law
    return replace(chain, jump=xp.stack(rows), waiting=tuple(waiting))
