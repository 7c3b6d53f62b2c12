"""The numbers that the report and the commands share: predictions, misfits and comparisons."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._arrays import AnyArray, namespace
from .._data.digest import same_data
from .._data.frames import to_frame
from .._diagnostics.compare import likelihood_ratio_test
from .._diagnostics.transitions import TransitionCheck
from .._errors import DataError, ModelError
from .._fit.parameters.links import Interval, wald
from .._fit.result import Fit
from .._model.channels import channels
from .._model.model import Model
from .._predict.over_time import time_in_states

if TYPE_CHECKING:
    import pandas as pd

# Below this, a standard error is the rounding of a quantity that the parameters do not move.
_CERTAIN = 1e-7
# A count that is so many standard deviations from a sizeable expectation gets a warning.
_FAR, _SIZEABLE = 3.5, 5
# A curve is about normal once it is so many standard errors above 0, while so many are at risk.
_ENOUGH, _AT_RISK = 3, 10


def bounded_interval(
    fit: Fit,
    quantity: Callable[[Model], Any],
    scale: Literal["log", "logit"],
    level: float = 0.95,
    **options: Any,
) -> Interval:
    """Of what is positive, or a probability. The options are those of `Fit.interval`."""
    found = fit.interval(quantity, level, **options)
    if options.get("draws") is not None:
        return found
    estimate, se = np.asarray(found.estimate), np.asarray(found.se)
    room = np.minimum(estimate, 1 - estimate) if scale == "logit" else estimate
    settled = (se < _CERTAIN) & (room <= (_CERTAIN if scale == "logit" else 0))
    return wald(estimate, np.where(settled, 0, se), scale, level)


def life_expectancies(model: Model, at: np.ndarray, **options: Any) -> AnyArray:
    """[time, from, state], of the states that can be left, with their total as a last column."""
    time = time_in_states(model, at, **options)
    xp, living = namespace(time), np.unique(np.array(channels(model.chain).source, int))
    time = xp.asarray(time)[:, living][..., living]
    return xp.concatenate([time, time.sum(2, keepdims=True)], 2)


def check_table(check: TransitionCheck) -> "pd.DataFrame":
    """The counts. Where jumps are seen a fit makes most of them agree, so it also has each pair
    of curves' largest gap, in standard errors of the log, and the age at which that is."""
    frame, gaps = check.to_frame(), []
    if check.kind != "jumps":
        return frame
    for edge in zip(frame["from"], frame["to"], strict=True):
        at, seen, expected, se = check.curves.get(edge, np.zeros((4, 1)))
        with np.errstate(all="ignore"):
            gap = seen * np.log(seen / expected) / se
            at_risk = np.diff(seen, prepend=0) / np.diff(se**2, prepend=0)
        known = np.flatnonzero((seen >= _ENOUGH * se) & (at_risk >= _AT_RISK) & np.isfinite(gap))
        worst = known[np.abs(gap[known]).argmax()] if len(known) else None
        gaps.append((np.nan, np.nan) if worst is None else (gap[worst], at[worst]))
    frame[["largest_gap", "at_age"]] = np.reshape(gaps, (-1, 2))
    return frame


def misfits(table: "pd.DataFrame") -> str:
    """A warning about the rows of a `check_table` that are far off; empty if none are."""
    sizeable = table[["observed", "expected"]].max(axis=1) >= _SIZEABLE
    far = table[(table.filter(["residual", "largest_gap"]).abs().max(axis=1) > _FAR) & sizeable]
    names = ", ".join(f"{x} → {y}" for x, y in list(zip(far["from"], far["to"], strict=True))[:12])
    return names and (
        f"the model does not describe the transitions {names}: what was seen is over {_FAR} "
        "standard errors from what is expected. Another law, covariate or transition may be needed"
    )


def comparison(fits: Mapping[str, Fit]) -> tuple["pd.DataFrame", list[str]]:
    """A row for each fit, with a test against the one of fewest parameters; and any caveats."""
    base_name, base = min(fits.items(), key=lambda item: item[1].n_parameters)
    tests, caveats = [], []
    for name, fit in fits.items():
        if not same_data(base._digest, fit._digest):
            raise DataError(
                f"{base_name} and {name} are fits of different data: their times, readings, exact "
                "rows or weights differ. Fit both to one table, read with the same options, "
                "min_stay and drop_missing among them"
            )
        if _conditions(fit) != _conditions(base):
            caveats.append(
                f"{name} and {base_name} differ in whether they model the first row, or a jump "
                "after the last, so their likelihoods are of different things"
            )
        if not fit.converged:
            caveats.append(f"{name} has not converged, so its row is only a guide")
        if fit._penalised:
            caveats.append(f"{name} has a penalty, which its AIC and BIC do not allow for")
        try:
            tests.append(likelihood_ratio_test(base, fit)[:3])
        except ModelError:
            tests.append((np.nan, None, np.nan))
    aic = np.array([fit.aic for fit in fits.values()])
    statistic, df, p_value = zip(*tests, strict=True)
    columns = {
        "fit": list(fits),
        "parameters": [fit.n_parameters for fit in fits.values()],
        "log_likelihood": [fit.log_likelihood for fit in fits.values()],
        "aic": aic,
        "delta_aic": aic - aic.min(),
        "bic": [fit.bic for fit in fits.values()],
        "lr_statistic": statistic,
        "df": df,
        "p_value": p_value,
    }
    return to_frame(columns).astype({"df": "Int64"}), caveats


def verdict(table: "pd.DataFrame") -> str:
    """What a `comparison` says, in words."""
    names = table["fit"].tolist()
    best, base = (names[int(np.argmin(table[key].to_numpy()))] for key in ("aic", "parameters"))
    tested = f" A test is against {base}, and holds only for a model that contains that one."
    return f"The AIC prefers {best}." + tested * bool(table["df"].count())


def _conditions(fit: Fit) -> tuple[bool, str]:
    return fit.model.initial is None, fit.model.end
