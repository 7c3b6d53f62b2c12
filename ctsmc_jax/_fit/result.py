"""What a fit found. It holds the model and plain numbers, and never the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from .._data.sketch import Sketch
from .._errors import ModelError
from .._model.model import Model
from .._model.parameters.naming import select
from .draws import NormalDraws, unless_flat
from .parameters.free import Layout, on_device
from .parameters.links import LINKS, SCALE_OF_SUPPORT, Interval, differences, standard_errors, wald
from .summary import Summary, counted, summarise

if TYPE_CHECKING:
    import pandas as pd

Square = Float[np.ndarray, "free free"]

# A valley is narrow if a standard error is this many steps long.
_NARROW = 1000.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The result of `fit`.

    Attributes:
        model: The fitted model.
        log_likelihood: Its log-likelihood, without any penalty.
        converged: Whether the search ended at a stationary point, with nothing running off.
        message: How the search ended, and which parameters are in doubt.
        names: The free parameters, in the order of `covariance` and of `unconstrain`.
        n_parameters: How many of them count in the AIC: those on which the likelihood depends,
            less the effects that collinear covariates make redundant.
        starts: The log-likelihood that each start reached; -inf for one that was given up.
    """

    model: Model
    log_likelihood: float
    converged: bool
    message: str
    names: tuple[str, ...]
    n_parameters: int
    starts: tuple[float, ...]
    # The options, with every name in full, and the supports of users' own parameters.
    _fixed: tuple[str, ...]
    _tied: tuple[tuple[str, ...], ...]
    _fit_initial: bool
    _supports: dict[str, str]
    _penalised: bool
    # The data: their size, the rows counted by weight, and a digest that tells tables apart.
    _n_subjects: int
    _n_rows: int
    _weighted_rows: float
    _digest: str
    # The estimate, with steps for differences, and the covariances within the directions that are
    # not among the columns of `_flat`. All are finite.
    _theta: Float[np.ndarray, " free"]
    _steps: Float[np.ndarray, " free"]
    _inverse: Square
    _sandwich: Square
    _flat: Float[np.ndarray, "free direction"]
    # What is wrong with a parameter, by name.
    _notes: dict[str, str]
    # For whom pictures are drawn. It is not saved.
    _sketch: Sketch | None = None

    @property
    def aic(self) -> float:
        """-2 log-likelihood + 2 `n_parameters`."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """-2 log-likelihood + log(rows) `n_parameters`, with rows counted by their weights."""
        return float(np.log(self._weighted_rows)) * self.n_parameters - 2 * self.log_likelihood

    @property
    def covariance(self) -> Square:
        """The inverse Hessian, for `names` on the scale of `unconstrain`: logs and log odds.

        A parameter that has no ordinary standard error has the variance inf.
        """
        return self._masked(self._spread(robust=False))

    @property
    def robust_covariance(self) -> Square:
        """The sandwich estimate, from the subjects' scores; otherwise like `covariance`."""
        return self._masked(self._spread(robust=True))

    def interval(
        self,
        quantity: str | Callable[[Model], Any],
        level: float = 0.95,
        *,
        scale: Literal["identity", "log", "logit"] | None = None,
        robust: bool = False,
        draws: int | None = None,
        seed: int = 0,
    ) -> Interval:
        """The `.estimate`, `.se`, `.lower` and `.upper` of a quantity.

        Args:
            quantity: A parameter's name, a prefix of several, or a function from a model to
                numbers. The function need not be differentiable by JAX.
            level: The confidence level.
            scale: Where the interval is symmetric: "log" keeps it positive and "logit" within 0 and
                1. The default is a parameter's own scale, and "identity" for a function.
            robust: Whether to use `robust_covariance`.
            draws: In place of the delta method, take the sd and the quantiles of the quantity over
                this many normal draws of the parameters, such as 1000. They need no `scale`.
            seed: The random seed of the draws.

        Returns:
            An `Interval`, whose fields have the quantity's shape.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> data = ct.Data([0, 1, 0, 1], ["well", "well", "well", "ill"], subjects=[1, 1, 2, 2])
            >>> fit = ct.fit(ct.Model(chain), data)
            >>> found = fit.interval("rate[well->ill]")
            >>> round(float(found.lower), 2), round(float(found.upper), 2)
            (0.09, 5.12)
        """
        if scale is not None and scale not in LINKS:
            raise ModelError(f"scale is {scale!r}; use one of {list(LINKS)}")
        normal = None
        if draws is not None:
            spread = self._spread(robust)
            normal = NormalDraws(self._layout, self._theta, self._steps, spread, draws, seed)
        if isinstance(quantity, str):
            found = self._named_interval(quantity, level, scale, robust)
            slots = [p.slot for p in select(quantity, self._layout.parameters, "interval")]
            return (
                unless_flat(normal.of_parameters(np.squeeze(slots), level), found.se)
                if normal
                else found
            )
        if not callable(quantity):
            raise ModelError(
                f"the quantity is {quantity!r:.80}; give a parameter's name, or a function of the "
                "model such as lambda model: ct.mean_stays(model.chain)"
            )

        def at(theta: np.ndarray) -> np.ndarray:
            return np.asarray(quantity(on_device(self._layout.build(theta))), float)

        with jax.enable_x64(True):
            if normal and not self._flat.size:
                return normal.of_function(quantity, level)
            estimate, jacobian = at(self._theta), self._jacobian(at)
            errors = standard_errors(estimate, jacobian, self._spread(robust), self._flat)
            if normal:
                return unless_flat(normal.of_function(quantity, level), errors)
        return wald(estimate, errors, scale or "identity", level)

    def to_frame(self, level: float = 0.95, *, robust: bool = False) -> "pd.DataFrame":
        """A row for each parameter, on its natural scale. Effects are log hazard ratios.

        Args:
            level: The confidence level.
            robust: Whether to use `robust_covariance`.

        Returns:
            A pandas frame.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> data = ct.Data([0, 1, 0, 1], ["well", "well", "well", "ill"], subjects=[1, 1, 2, 2])
            >>> fit = ct.fit(ct.Model(chain), data)
            >>> list(fit.to_frame())
            ['parameter', 'estimate', 'se', 'lower', 'upper', 'note']
        """
        import pandas as pd

        columns = ["parameter", *Interval._fields, "note"]
        return pd.DataFrame(self._rows(level, robust), columns=columns)

    def summary(self, level: float = 0.95, *, robust: bool = False) -> Summary:
        """The fit as a table to read: a string, which notebooks display as it is laid out.

        Args:
            level: The confidence level.
            robust: Whether to use `robust_covariance`.

        Returns:
            A `str`.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> data = ct.Data([0, 1, 0, 1], ["well", "well", "well", "ill"], subjects=[1, 1, 2, 2])
            >>> fit = ct.fit(ct.Model(chain), data)
            >>> fit.summary().splitlines()[0]
            'Fit of 1 parameter to 4 rows of 2 subjects'
        """
        kind = "Penalised fit" if self._penalised else "Fit"
        sizes = f"{counted(self._n_rows, 'row')} of {counted(self._n_subjects, 'subject')}"
        heading = [
            f"{kind} of {counted(self.n_parameters, 'parameter')} to {sizes}",
            f"log-likelihood {self.log_likelihood:.3f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}",
        ]
        effects = {p.name: p.ratio for p in self._layout.parameters if p.is_slope}
        return summarise(heading, self.message, self._rows(level, robust), effects, level, robust)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self.model, self._fixed, self._tied, self._fit_initial, self._supports)

    def _jacobian(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """By differences. Along a narrow valley, such as a baseline far outside the data makes,
        the parameters' own slopes nearly cancel, so the steps follow the covariance's axes."""
        theta, steps = self._theta, self._steps
        in_steps = self._inverse / steps / steps[:, None]
        if in_steps.diagonal().max(initial=0) < _NARROW**2:
            return differences(function, theta, steps)
        axes = np.linalg.eigh(in_steps)[1]
        along = differences(
            lambda move: function(theta + steps * (axes @ move)), 0 * theta, np.ones(len(theta))
        )
        return along @ axes.T / steps

    def _rows(self, level: float, robust: bool) -> list[tuple]:
        """Each parameter's name, the fields of its `Interval`, and a note."""
        layout, rows = self._layout, []
        tied = {name: f"tied to {group[0]}" for group in self._tied for name in group[1:]}
        for p, found in zip(layout.parameters, self._intervals(level, None, robust), strict=True):
            if p.slot in layout.estimated:
                rows.append((p.name, *found, self._notes.get(p.name, tied.get(p.name, ""))))
            elif p.row is None or found.estimate < 1:
                rows.append((p.name, found.estimate, np.nan, np.nan, np.nan, "fixed"))
        return rows

    def _spread(self, robust: bool) -> Square:
        if robust and self._n_subjects < 2:
            raise ModelError(
                "robust errors compare subjects, but the data have only one; use the ordinary ones"
            )
        return self._sandwich if robust else self._inverse

    def _masked(self, covariance: Square) -> Square:
        size = len(self.names)
        known = np.isfinite(
            standard_errors(np.zeros(size), np.eye(size), self._inverse, self._flat)
        )
        return np.where(np.outer(known, known), covariance, np.diag(np.where(known, 0.0, np.inf)))

    def _intervals(self, level: float, scale: str | None, robust: bool) -> list[Interval]:
        """An interval for each named parameter."""
        natural, covariance = self._layout.recipe.natural, self._spread(robust)
        values = natural(self._theta)
        jacobian = differences(natural, self._theta, self._steps)
        errors = standard_errors(0 * values, jacobian, covariance, self._flat)
        return [
            wald(
                values[p.slot],
                np.where(p.name in self._notes, np.nan, errors[p.slot]),
                scale or SCALE_OF_SUPPORT.get(p.support, "identity"),
                level,
            )
            for p in self._layout.parameters
        ]

    def _named_interval(self, name: str, level: float, scale: str | None, robust: bool) -> Interval:
        parameters = self._layout.parameters
        intervals = dict(zip(parameters, self._intervals(level, scale, robust), strict=True))
        chosen = [intervals[p] for p in select(name, parameters, "interval")]
        return chosen[0] if len(chosen) == 1 else Interval(*np.transpose(chosen))
