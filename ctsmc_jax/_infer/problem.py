"""A model and a query on a division of their record: the one way into the engine.

Concrete values go page by page through a program that any data share. Traced ones are swept inside
the caller's program.
"""

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._arrays import AnyArray, is_traced, namespace
from .._compile import compiled
from .._engine.cohorts.sweep import Cohorts
from .._engine.hazards import Hazards, gather
from .._engine.layout.page import Itemising
from .._engine.layout.timeline import Possible, anything, possible_states, timeline
from .._engine.linear import FEW_STATES
from .._engine.markov import Markov
from .._engine.method import Inputs, Method
from .._engine.scaled import Seen
from .._engine.scheme import rules_of
from .._engine.sweeps import Course
from .._mesh.comparison import Totals
from .._mesh.division import SLOTS, Division, Paged, for_the_host
from .._model.channels import channels, transitions
from .._model.model import Model
from .query import Query, make_inputs, summed
from .regressed import varying

# Items in a CPU's tile, for the host and for a caller's program; and the panels in a rule that
# the host's program has room for.
_TILE, _TRACED_TILE, _PANELS = 32, 64, 20
# More items times states than this leave the cache.
_TILE_STATES = 512
# States are worked on apart if the rows rule out this share of them.
_RULED_OUT = 0.15


@compiled
def _tabulated(hazards: Hazards, degree: int) -> list[Any]:
    return [family.table for family in hazards.tabulated(degree).families]


def with_tables(hazards: Hazards, order: int) -> Hazards:
    """On the host. The tables are good enough for a scheme of this order."""
    if not hazards.costly:
        return hazards
    tables = zip(hazards.families, _tabulated(hazards, order + 2), strict=True)
    families = tuple(dataclasses.replace(family, table=table) for family, table in tables)
    return dataclasses.replace(hazards, families=families)


class Problem:
    """What the engine needs of a model and a query, whatever the division.

    Args:
        allowed: The states that each stop's rows allow, in place of those that the model's do.
        slots: In a group of the host's pages.
    """

    def __init__(
        self,
        model: Model,
        query: Query,
        inputs: Inputs | None = None,
        allowed: Bool[np.ndarray, "stop state"] | None = None,
        slots: int = SLOTS,
    ) -> None:
        self.model, self.query, self.traced = model, query, is_traced(model, query)
        self.inputs = make_inputs(model, query) if inputs is None else inputs
        self.allowed = ~(self.inputs.reading == -np.inf) if allowed is None else allowed
        self.complete = query.stops.peek is not None
        self.prehistory = self.complete or model.start == "equilibrium"
        self.hazards = gather(channels(model.chain), self._rules_out_states())
        if self.inputs.ways is not None:
            self.hazards = self.hazards.varying(varying(model))
        self._slots = slots
        self._tables: dict[int, Hazards] = {}

    def head(self, count: int) -> "Problem":
        """On the host: the first stops alone, for the same program."""
        head = copy.copy(self)
        vars(head).pop("possible", None)
        head.inputs, head.allowed = jax.tree.map(
            lambda column: column[:count], (self.inputs, self.allowed)
        )
        head.query = self.query.head(count)
        return head

    def _rules_out_states(self) -> bool:
        model, edges = self.model, transitions(self.model.chain)
        if self.prehistory:
            return False
        if not (edges.any(0) & edges.any(1)).all():
            return True
        if not self.traced:
            later = self.allowed[~self.query.stops.first]
            return bool(np.count_nonzero(~later) > _RULED_OUT * later.size)
        columns = model.emission._columns()
        return self.query.allowed is not None or any(
            part._levels(model.chain.states) for part in columns
        )

    @functools.cached_property
    def possible(self) -> Possible:
        return possible_states(self.query.gaps, self.allowed, self.hazards.ways.route.sum(1) > 0)

    @property
    def whole(self) -> bool:
        """Whether survival itself needs quadrature: where covariates act on ways that are drawn."""
        return self.hazards.kind == "drawn" and self.inputs.log_ratios is not None

    def closed(self, by_rows: bool) -> Bool[np.ndarray, " stop"]:
        """The gaps in which nothing can jump: those watched, and any closed `by_rows`."""
        stops = self.query.stops
        if by_rows and not self.prehistory and not self.whole:
            return ~self.possible.entered.any(1)
        return np.zeros(len(stops.gap), bool) if stops.watched is None else stops.watched

    def tabulated(self, order: int) -> Hazards:
        if order not in self._tables:
            self._tables[order] = with_tables(self.hazards, order)
        return self._tables[order]

    def method(
        self, division: Division, paged: Paged, tilt: Any = None, pooling: bool = True
    ) -> Method:
        scheme, shape = division.scheme, paged.shape
        if scheme is None:
            shared = self.query.stops.covariates is None and tilt is None and pooling
            shared = shared and len(self.model.chain.states) > FEW_STATES
            return Markov(
                dataclasses.replace(self.hazards, units=1), tilt, shape, shared, self.complete
            )
        hazards = self.hazards if self.traced else self.tabulated(scheme.order)
        rules = rules_of(scheme, self.whole, 0 if self.traced else _PANELS)
        if self.traced:  # JAX ties an array that it has seen to one precision, so it gets copies.
            rules = jax.tree.map(jnp.array, jax.tree.map(np.copy, rules))
        return Cohorts(
            hazards,
            rules,
            tilt,
            shape,
            self.model.start == "equilibrium",
            self.complete,
            self.traced,
        )

    def course(self, division: Division, paged: Paged, kinds: AnyArray = None) -> Course:
        gaps, scheme, possible, itemising = self.query.gaps, division.scheme, None, None
        if scheme is not None:
            possible = anything(gaps) if self.hazards.units == 1 else self.possible
            entries = paged.shape.steps * paged.shape.lanes * paged.shape.slots
            tile = _TRACED_TILE if self.traced else _TILE
            members = len(self.model.chain.states) // self.hazards.units
            tile = min(tile, max(_TILE_STATES // members, 16))
            tile = tile if jax.default_backend() == "cpu" else max(tile, entries // 4)
            itemising = Itemising(
                scheme, tuple(self.hazards.living.tolist()), tile, self.whole, kinds
            )
        paired = self.inputs.slopes is not None
        found = timeline(gaps, division.cells, division.blocks, possible, self.prehistory, paired)
        subjects = len(self.query.first_stop)
        return Course(
            found, paged.pages, self.query.stops.subject, subjects, paged.chained, itemising
        )

    def kinds(self, division: Division, apart: AnyArray = None) -> AnyArray:
        """Where widths repeat, a number for each stop: the same where the covariates are, and
        anything that is to be kept `apart`."""
        stops, cells = self.query.stops, division.cells
        widths = (stops.gap[cells.stop] * cells.share)[:4096].astype(np.float32)
        if division.scheme is None or stops.slopes is not None:
            return None
        if len(np.unique(widths)) > np.count_nonzero(widths) / 8:
            return None
        columns = [
            each.reshape(len(each), -1) for each in (stops.covariates, apart) if each is not None
        ]
        if not columns:
            return np.zeros(len(stops.gap), int)
        return np.unique(np.hstack(columns), axis=0, return_inverse=True)[1].ravel()

    def paged(self, division: Division, only: AnyArray = None) -> Paged:
        """For the host, with `only` some subjects if given."""
        subjects = division.subjects(self.query.stops.first)
        chosen = subjects if only is None else subjects[only]
        states, ways, _ = self.hazards.ways.route.shape
        return for_the_host(division, chosen, states, ways, self._slots)

    def totals(self, seen: Seen) -> Totals:
        return totals(seen, self.query.stops.subject, self.query.last_stop)


def totals(seen: Seen, subject: AnyArray, last_stop: AnyArray) -> Totals:
    """A log-likelihood is -inf for impossible data, and NaN where the mesh is too coarse."""
    xp, total, offset = namespace(seen), seen.mass.sum(1), seen.offset
    final = total[last_stop].real
    log_final = xp.log(xp.where(final > 0, final, 1))
    log_final = xp.where(final > 0, log_final, xp.where(final == 0, -np.inf, np.nan))
    pieces = [offset]
    if offset.dtype == np.float32:  # Whole numbers and 256ths add up exactly, which saves digits.
        whole = xp.round(offset)
        part = xp.round((offset - whole) * 256) / 256
        pieces = [offset - whole - part, part, whole]
    return Totals(
        total, offset, log_final + summed(xp.stack(pieces, 1), subject, len(final)).sum(1)
    )


def weighted_total(by_subject: Any, weights: Any) -> Any:
    """A subject of weight 0 counts for nothing, even if its data are impossible."""
    xp = namespace(by_subject, weights)
    return (xp.where((weights > 0) | xp.isfinite(by_subject), by_subject, 0) * weights).sum()
