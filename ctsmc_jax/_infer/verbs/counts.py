"""The posterior of the number of jumps, from its generating function.

The forward sweep with a factor z on every jump gives E[z ** n | data]. Taken around the unit
circle, that is the Fourier transform of P(n | data). A long record's count is concentrated, so
the transform is negligible at most angles, and the work stays nearly linear in the record.
"""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from ..._arrays import is_traced
from ..._data.frames import to_frame
from ..._data.labels import Labels
from ..._data.table import Data
from ..._engine.workers import each
from ..._errors import AccuracyError, ModelError
from ..._mesh.comparison import Outcome, Totals
from ..._mesh.mesh import Mesh, require_mesh, tol_of
from ..._mesh.stops import make_record
from ..._model.model import Model
from ..kernels import smoothing
from ..matching.pair import matched
from ..possible import require_possible
from ..precision import check_tol, on_host, widened
from ..solve import checked_division, choose, delivered, host_problem, plan
from ..sweeper import Sweeper

if TYPE_CHECKING:
    import pandas as pd

MAX_JUMPS = 10_000_000
MAX_COUNT_ENTRIES = 500_000_000
_MOST_ANGLES = 3**10
# The angles at which two meshes are compared, and how many are held for every stop at once.
_CHECKED, _AT_ONCE = np.array([0.02, 0.15, 0.8, 2.6]), 32
# A share of the tolerance below which the transform is left out.
_NEGLIGIBLE = 1e-3
# The angle that gives a count's mean and variance, and the widest spread that is searched whole.
_SMALL_ANGLE, _WIDEST_SPREAD = 1e-4, 5.0
# That variance has too few digits to tell a smaller lead. No count of that spread needs more room.
_LEAST_LEAD, _WIDEST_WINDOW = 1e-5, 1000


class JumpCounts(eqx.Module):
    """The posterior of the number of jumps between each subject's first row and its last.

    Attributes:
        probs: `[subject, n]`: P(n jumps | the subject's rows).
        remaining: `[subject]`: the probability of more jumps than `probs` has columns for.
    """

    probs: Float[Array, "subject count"]
    remaining: Float[Array, " subject"]
    _labels: Labels = eqx.field(static=True)

    @property
    def subjects(self) -> np.ndarray:
        """The subject of each row."""
        return self._labels.subjects

    def to_frame(self) -> "pd.DataFrame":
        """The columns subject, jumps and probability.

        Returns:
            A pandas frame.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> ct.jump_counts(model, data).to_frame()["jumps"].tolist()
            [0, 1]
        """
        subjects, counts = self.probs.shape
        return to_frame(
            {
                "subject": self.subjects.repeat(counts),
                "jumps": np.tile(np.arange(counts), subjects),
                "probability": np.ravel(self.probs),
            }
        )


def _tilted(sweep: Sweeper, angles: Iterable[float]) -> list[Totals]:
    """Side by side, since one subject's sweep takes only one core."""

    def one(angle: float) -> Totals:
        with np.errstate(all="ignore"):
            return sweep.problem.totals(sweep(tilt=np.array(np.exp(1j * angle)))[0])

    return each(one, list(angles))


def _log_transform(sweep: Sweeper, angles: np.ndarray) -> tuple[Totals, np.ndarray]:
    """The untilted totals, and [angle, stop]: log E[z ** jumps so far | rows so far]."""
    plain, *tilted = _tilted(sweep, (0, *angles))
    offset = np.cumsum([one.offset - plain.offset for one in tilted], axis=1)
    first = sweep.problem.query.stops.first
    begun = np.maximum.accumulate(np.where(first, np.arange(len(first)), 0))
    with np.errstate(all="ignore"):
        logs = offset - offset[:, begun] + np.log([one.total / plain.total for one in tilted])
    return plain._replace(total=plain.total.real), logs


def _checking(angles: np.ndarray, sweep: Sweeper) -> Outcome:
    plain, logs = _log_transform(sweep, angles)
    change = np.diff(np.nan_to_num(np.exp(logs)), axis=1, prepend=1)
    change *= ~sweep.problem.query.stops.first
    return Outcome(plain, np.concatenate([change.real, change.imag]).T, None)


class _Transform:
    """log E[exp(i angle n) | data] of each subject, with the mean and the variance of n."""

    def __init__(self, sweep: Sweeper) -> None:
        self.sweep = sweep
        angles = np.array([0.1 / MAX_JUMPS, 1e-4, 1e-3, 1e-2])
        logs = self(angles)
        self.possible = np.isfinite(logs[0])
        self.mean = np.where(self.possible, logs[0].imag / angles[0], 0)
        variance = (-2 * np.real(logs[1:]) / angles[1:, None] ** 2).max(0)
        self.variance = np.where(self.possible, np.maximum(variance, 0), 0)

    def __call__(self, angles: np.ndarray) -> Complex[np.ndarray, "angle subject"]:
        batches = np.split(angles, range(_AT_ONCE, len(angles), _AT_ONCE))
        last = self.sweep.problem.query.last_stop
        return np.concatenate([_log_transform(self.sweep, batch)[1][:, last] for batch in batches])

    def tripled(self, logs: np.ndarray, tol: float) -> np.ndarray:
        """From the angles 2πk/m up to π, to those of 3m. Angles far from any peak are left out."""
        size = 2 * len(logs) - 1
        index = np.arange((3 * size + 1) // 2)
        nearby = np.maximum(
            np.real(logs)[index // 3], np.real(logs)[np.minimum(index // 3 + 1, len(logs) - 1)]
        )
        # The log modulus bends by about the variance at most, which bounds it between neighbours.
        bound = nearby + self.variance * (2 * np.pi / size) ** 2
        wanted = (index % 3 > 0) & (bound[:, self.possible] > np.log(_NEGLIGIBLE * tol)).any(1)
        finer = np.full((len(index), logs.shape[1]), -np.inf, complex)
        finer[::3] = logs
        if wanted.any():
            finer[wanted] = self(2 * np.pi * index[wanted] / (3 * size))
        return finer


def _unfolded(logs: Complex[np.ndarray, "angle subject"], least: np.ndarray) -> np.ndarray:
    """`[subject, count]` from `least` on. Mass outside that window is folded into it."""
    size = 2 * len(logs) - 1
    folded = np.fft.irfft(np.nan_to_num(np.exp(logs)).conj().T, size)
    return np.take_along_axis(folded, (least[:, None] + np.arange(size)) % size, 1)


def _windows(transform: _Transform, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's least count, and the probabilities of the counts from there on."""
    logs = np.zeros((1, len(transform.mean)), complex)
    while (size := 3 * (2 * len(logs) - 1)) <= _MOST_ANGLES:
        logs = transform.tripled(logs, tol)
        least = np.maximum(np.round(transform.mean).astype(int) - size // 2, 0)
        counts, probs = least[:, None] + np.arange(size), _unfolded(logs, least)
        # What was folded in shows at the window's edges, and in its mean.
        edge = max(size // 9, 2)
        outer = np.abs(probs[:, -edge:]).sum(1) + np.abs(probs[:, :edge]).sum(1) * (least > 0)
        shift = np.abs((probs * counts).sum(1) - transform.mean) / size
        if (np.maximum(outer, shift) < tol)[transform.possible].all():
            return least, probs
    raise AccuracyError(
        f"the jump count is spread over more than {_MOST_ANGLES:,} values, which is the limit; "
        "split the record into shorter subjects"
    )


def _sweeper(
    model: Model, data: Data, mesh: Mesh | None, tol: float, for_modes: bool = False
) -> Sweeper:
    """On the mesh if it serves, and else on cells that are checked for counts."""
    model, data = widened((model, data))
    record = make_record(model, data)
    problem = host_problem(model, data, record)
    if (division := checked_division(mesh, problem, data, record, tol)) is None:
        planner = plan(problem, data, record, tol)
        if planner.large:  # expected jumps in each gap are a check at a fifth of the price
            division = choose(problem, planner, smoothing, lean=True).division
        elif for_modes:
            check = functools.partial(_checking, _CHECKED[1:2])
            division = choose(problem, planner, check, lean=True).division
        else:
            division = choose(problem, planner, functools.partial(_checking, _CHECKED)).finer
    return Sweeper(problem, division, again=True)


def jump_counts(
    model: Model, data: Data, mesh: Mesh | None = None, *, tol: float = 1e-6
) -> JumpCounts:
    """P(n jumps | data) from n = 0, carried on until the mass that remains is under `tol`.

    The size of the result depends on the values, so this verb cannot be traced. It checks a mesh
    of its own, at the smaller of `tol` and the tolerance of a `mesh` that is passed.

    Args:
        model: The model.
        data: The rows of one subject or many.
        mesh: Only its tolerance is used.
        tol: The accuracy of the probabilities, and the mass that may remain.

    Returns:
        `JumpCounts`, with `.probs[subject, n]`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
        >>> print(ct.jump_counts(model, data).probs.round(6))
        [[0. 1.]]
    """
    model, data = matched(model, data)
    if is_traced(model, data, mesh):
        raise ModelError(
            "jump_counts gives a result of unknown size; call it outside jit, grad and vmap"
        )
    check_tol(tol)
    tol = tol_of(mesh, tol)
    with on_host():
        probs, remaining = _counts(_sweeper(model, data, None, tol), data, tol)
    return JumpCounts(delivered(probs), delivered(remaining), data.labels)


def _counts(sweep: Sweeper, data: Data, tol: float) -> tuple[np.ndarray, np.ndarray]:
    transform = _Transform(sweep)
    if not transform.possible.all():
        require_possible(sweep.problem.model, data)
    least, window = _windows(transform, tol)
    width = int(least.max()) + window.shape[1]
    if width > MAX_JUMPS or width * len(least) > MAX_COUNT_ENTRIES:
        raise AccuracyError(
            f"{len(least):,} subjects with up to {width:,} jumps are over the limit of "
            f"{MAX_JUMPS:,} jumps and {MAX_COUNT_ENTRIES:,} entries; pass fewer subjects at once"
        )
    probs = np.zeros((len(least), width + 1))
    np.put_along_axis(probs, least[:, None] + np.arange(window.shape[1]), window.clip(0, 1), 1)
    probs[~transform.possible] = 0
    tails = np.cumsum(probs[:, ::-1], axis=1)[:, ::-1]
    kept = max(int(np.argmax(tails.max(0) < tol / 2)), 1)
    probs[~transform.possible] = tails[~transform.possible] = np.nan
    return probs[:, :kept], tails[:, kept]


def likeliest_counts(model: Model, data: Data, mesh: Mesh | None, tol: float) -> np.ndarray:
    """The mode of each subject's count, for matched data. It needs few angles, and few digits."""
    require_mesh(mesh, optional=True)
    tol = min(100 * tol, max(tol, 1e-4))
    with on_host(), np.errstate(all="ignore"):
        sweep = _sweeper(model, data, mesh, tol, for_modes=True)
        plain, near = _at_the_ends(sweep, [0, _SMALL_ANGLE])
        near = np.nan_to_num(near - plain) / _SMALL_ANGLE
        mean, variance = near.imag, np.maximum(-2 * near.real / _SMALL_ANGLE, 0)
        if variance.max() > _WIDEST_SPREAD**2 or not np.isfinite(plain).all():
            return np.nan_to_num(_counts(sweep, data, tol)[0]).argmax(axis=1)
        half = max(int(np.ceil(2.5 * np.sqrt(np.median(variance)))), 1)
        modes, doubtful = np.zeros(len(mean), int), np.ones(len(mean), bool)
        while True:
            size, least = 2 * half + 1, np.maximum(np.round(mean).astype(int) - half, 0)
            logs = _at_the_ends(sweep, 2 * np.pi * np.arange(1, half + 1) / size)
            probs = _unfolded(np.vstack([plain, logs]) - plain, least)
            modes[doubtful] = (least + probs.argmax(axis=1))[doubtful]
            # Folding takes at least `size` from a count's squared distance to the window's middle.
            second = variance + (mean - least - half) ** 2
            folded = (second - probs @ np.arange(-half, half + 1) ** 2) / size
            lead = np.diff(np.sort(probs, axis=1)[:, -2:])[:, 0]
            doubtful &= folded > np.maximum(lead, max(tol, _LEAST_LEAD))
            if not doubtful.any() or size > _WIDEST_WINDOW:
                return modes
            half = 2 * half
            sweep = Sweeper(sweep.problem, sweep.division, only=doubtful, again=True)


def _at_the_ends(sweep: Sweeper, angles: Iterable[float]) -> Complex[np.ndarray, "angle subject"]:
    """log E[exp(i angle n); rows]."""
    query = sweep.problem.query
    return np.array(
        [
            np.bincount(query.stops.subject, totals.offset) + np.log(totals.total[query.last_stop])
            for totals in _tilted(sweep, angles)
        ]
    )
