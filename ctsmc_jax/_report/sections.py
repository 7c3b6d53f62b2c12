"""What the report says. Each part gives blocks of HTML, and warns of what a reader must know."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._data.counts import reading_sequence
from .._data.digest import same_data
from .._data.table import Data
from .._diagnostics.prevalence import prevalence
from .._diagnostics.residuals import residuals
from .._diagnostics.transitions import transition_check
from .._errors import warn
from .._fit.fit import _digest
from .._fit.parameters.links import Interval
from .._fit.result import Fit
from .._fit.summary import tables
from .._infer.matching.pair import matched
from .._infer.scenario import chain_covariates
from .._model.channels import channels, is_markov, transitions
from .._model.emissions import Observed, levels_of
from .._model.model import Model
from .._plot import checks
from .._plot.axes import with_unit
from .._plot.hazards import hazards
from .._plot.subject import Subject, subject_of
from .._predict.over_time import transition_probs
from .._predict.summaries import jump_probs, mean_stays
from .curves import POINTS, curves
from .diagram import diagram
from .markup import Html, Numeral, fixed, number, picture, table, tag
from .numbers import bounded_interval, check_table, comparison, life_expectancies, misfits, verdict

_MOST_COLUMNS = 30


@dataclasses.dataclass(frozen=True)
class Findings:
    """A fit, its data, the fits to compare by name, and the reader's choices."""

    fit: Fit
    data: Data
    rivals: Mapping[str, Fit]
    covariates: dict[str, Any]
    start_time: Any
    at: list[float] | None
    level: float
    robust: bool
    pictures: bool

    @functools.cached_property
    def subject(self) -> Subject:
        return subject_of(self.fit, self.data, self.covariates, self.start_time)[1]

    @property
    def who(self) -> dict[str, Any]:
        values = {name: self.subject.values[name] for name in chain_covariates(self.fit.model)}
        return {"covariates": values, "start_time": self.subject.time}

    @property
    def living(self) -> np.ndarray:
        return np.flatnonzero(transitions(self.fit.model.chain).any(1))

    @property
    def names(self) -> list[str]:
        return list(map(str, self.fit.model.chain.states))

    @property
    def confidence(self) -> str:
        return f"{100 * self.level:g}%" + " robust" * self.robust

    def interval(self, verb: Callable[..., Any], scale: Any, *arguments: Any) -> Interval:
        def quantity(model: Model) -> Any:
            return verb(model, *arguments, **self.who)

        return bounded_interval(self.fit, quantity, scale, self.level, robust=self.robust)


def concerns(found: Findings) -> Iterator[str]:
    fit = found.fit
    if not fit.converged or fit._notes:
        yield fit.message
    if not same_data(fit._digest, _digest(*matched(fit.model, found.data))):
        yield (
            "This table is not the one that was fitted. The counts, the checks and the typical "
            "subject come from this table, and the estimates from the other."
        )
    if fit._penalised:
        yield "The fit has a penalty, which its AIC, BIC and p-values do not allow for."
    if not found.pictures:
        yield "The report has no charts, since they need matplotlib; run: pip install matplotlib"


def _counts(found: Findings) -> Iterator[Html]:
    data, model = found.data, found.fit.model
    spans = np.bincount(data.visits.subject, data.visits.gap)
    header = [
        "subjects",
        "rows",
        with_unit("median follow-up", data.labels.unit),
        "longest",
        "total",
    ]
    sizes = [Numeral(f"{count:,}") for count in (data.n_subjects, len(data.times))]
    yield table("The table.", header, [[*sizes, np.median(spans), spans.max(), spans.sum()]])
    if levels_of(model.emission, model.chain.states) is None:
        return
    sequence = reading_sequence(data)
    if len(names := list(map(str, sequence.levels))) <= _MOST_COLUMNS:
        counts = ([Numeral(f"{count:,}") for count in row] for row in sequence.counts())
        rows = [[name, *row] for name, row in zip(names, counts, strict=True)]
        caption = "Transitions in the data: pairs of consecutive rows of one subject."
        if data.visits.watched is not None and data.visits.exact is not None:
            caption += " Those on the diagonal are stays that were still going on."
        yield table(caption, ["from", *(f"to {name}" for name in names)], rows)


def _model(found: Findings) -> Iterator[Html]:
    model, edges = found.fit.model, transitions(found.fit.model.chain)
    laws = ", ".join(dict.fromkeys(type(law).__name__ for law in channels(model.chain).laws))
    kind = (
        "A Markov multi-state model: no hazard depends on how long the stay has lasted."
        if is_markov(model.chain)
        else "A semi-Markov multi-state model: hazards depend on the time since the state was "
        f"entered ({laws} laws)."
    )
    if model.trend:
        kind += f" Hazards also change with the time column, by {model.trend!r}."
    if not isinstance(model.emission, Observed):
        kind += f" The states are hidden, and readings are {type(model.emission).__name__}."
    if model.start == "entry" and found.data.elapsed is None and not is_markov(model.chain):
        kind += " Each subject's first stay is taken to begin at its first row."
    yield tag("p", kind)
    branches = edges.sum(1, keepdims=True) > 1
    caption = "The states and their transitions (grey states absorb)."
    chances = np.full(edges.shape, np.nan)
    if branches.any():
        chances = np.where(branches, jump_probs(model, **found.who), np.nan)
        caption += (
            f" Numbers are the chances of the next state {found.subject.caption}".rstrip() + "."
        )
    drawn = tag("div", diagram(model.chain.states, edges, chances), class_="scroll")
    yield tag("figure", tag("figcaption", caption), drawn)


def _estimates(found: Findings) -> Iterator[Html]:
    fit = found.fit
    yield tag("p", fit.message)
    effects = {p.name: p.ratio for p in fit._layout.parameters if p.is_slope}
    own = fit._rows(found.level, found.robust)
    for header, rows in tables(own, effects, found.level, found.robust):
        caption = "Effects for each unit of a covariate, with Wald tests."
        if header[0] == "parameter":
            centre = ", ".join(f"{name} = {at:g}" for name, at in (fit.model.centre or {}).items())
            at = f"{centre} and any other covariate 0" if centre else "every covariate 0"
            caption = f"Parameters of the baseline, at {at}." if effects else "Parameters."
        cells = [
            [r[0], *(Numeral(c) if isinstance(c, str) else c for c in r[1:-1]), r[-1]] for r in rows
        ]
        if not any(row[-1] for row in rows):
            header, cells = header[:-1], [row[:-1] for row in cells]
        yield table(caption, [title or "note" for title in header], cells)


def _comparison(found: Findings) -> Iterator[Html]:
    if len(found.rivals) < 2:
        return
    frame, caveats = comparison(found.rivals)
    for caveat in caveats:
        warn(caveat)
    header = ["fit", "parameters", "log-likelihood", "AIC", "ΔAIC", "BIC", "LR χ²", "df", "p"]
    numbers = frame.iloc[:, 1:].astype(float).to_numpy()
    rows = [
        [name, row[0], *(fixed(x, 2) for x in row[1:5]), *row[5:7], number(row[7], 2)]
        for name, row in zip(frame["fit"], numbers, strict=True)
    ]
    yield table(f"The first fit is that of this report. {verdict(frame)}", header, rows)


def _hazards(found: Findings) -> Iterator[Html]:
    if found.pictures:
        whom = {"covariates": found.covariates, "start_time": found.start_time, "data": found.data}
        figure: Any = hazards(found.fit, level=found.level, robust=found.robust, **whom).figure
        caption = f"Each transition's hazard (intensity), with a pointwise {found.confidence} band."
        yield picture(figure, caption)


def _with_ends(found: Interval, *place: Any, spell: Callable = number) -> Numeral:
    estimate, _, lower, upper = (spell(float(part[place]), 3) for part in found)
    return estimate if lower == upper == estimate else Numeral(f"{estimate} ({lower} to {upper})")


def _horizons(found: Findings) -> np.ndarray:
    """Round times within most subjects' follow-up, and before the start is long forgotten."""
    if found.at is not None:
        return np.unique(found.at)
    span = np.quantile(np.bincount(found.data.visits.subject, found.data.visits.gap), 0.9)
    span = min(
        span or np.inf, 3 * np.asarray(mean_stays(found.fit.model, **found.who))[found.living].sum()
    )
    if not 0 < span < np.inf:
        return np.ones(1)
    rounds = np.outer(10.0 ** (np.floor(np.log10(span)) + np.arange(-2, 1)), [1, 2, 3, 5]).ravel()
    return rounds[rounds <= span][-1] * np.array([0.2, 0.5, 1])


def _probabilities(found: Findings) -> Iterator[Html]:
    model, names, unit, whom = (
        found.fit.model,
        found.names,
        found.data.labels.unit,
        found.subject.caption,
    )
    yield tag(
        "p",
        f"These begin with a new stay{f', {whom}' if whom else ''}. "
        f"Brackets and bands are {found.confidence} confidence intervals, by the delta method.",
    )
    at = _horizons(found)
    times = np.unique(np.append(np.linspace(0, at[-1], POINTS * found.pictures), at))
    probs = found.interval(transition_probs, "logit", times)
    if found.pictures:
        labels = model.chain.states, model.chain.states
        figure = curves(model, times, probs, labels, "probability", unit, "")
        yield picture(figure, "The probability of being in each state.")
    rows = [
        [names[x], times[t], *(_with_ends(probs, t, x, y, spell=fixed) for y in range(len(names)))]
        for x in found.living
        for t in np.searchsorted(times, at)
    ]
    header = ["from", with_unit("after", unit), *(f"in {name}" for name in names)]
    yield table("Transition probabilities.", header, rows)


def _stays(found: Findings) -> Iterator[Html]:
    names, means = found.names, found.interval(mean_stays, "log")
    rows = [[names[x], _with_ends(means, x)] for x in found.living]
    header = ["state", with_unit("mean stay", found.data.labels.unit)]
    yield table("The mean length of one stay (sojourn time).", header, rows)


def _expectancies(found: Findings) -> Iterator[Html]:
    names = [found.names[x] for x in found.living]
    if len(names) == len(found.names):
        return
    times = found.interval(life_expectancies, "log", np.array([np.inf]))
    rows = [
        [name, *(_with_ends(times, 0, x, y) for y in range(len(names) + 1))]
        for x, name in enumerate(names)
    ]
    caption = (
        f"{with_unit('Life expectancies', found.data.labels.unit)}: the time in each state until "
        "an absorbing one. They carry the fitted hazards on past the end of the data."
    )
    yield table(caption, ["from", *(f"in {name}" for name in names), "total"], rows)


def _transitions(found: Findings) -> Iterator[Html]:
    check = transition_check(found.fit.model, found.data)
    frame = check_table(check)
    rows = [
        [f"{x} → {y}", seen, *(fixed(each, 1) for each in rest[:3]), *rest[3:]]
        for x, y, seen, *rest in frame.itertuples(index=False)
    ]
    if far := misfits(frame):
        warn(far)
    caption = (
        "Jumps, as seen and as expected. A fit makes most of these totals agree, so look at the "
        "largest gap between the two cumulative hazards, in standard errors."
        if check.kind == "jumps"
        else "Pairs of consecutive visits, as seen and as expected, with Pearson residuals."
    )
    header = ["transition", *(name.replace("_", " ") for name in frame.columns[2:])]
    yield table(caption + " Beyond ±3 suggests a misfit.", header, rows)
    if found.pictures and check.curves:
        figure: Any = checks.transition_check(check).figure
        yield picture(figure, "If the model fits, the dashes stay within the band.")


def _prevalence(found: Findings) -> Iterator[Html]:
    if found.pictures and found.data.n_subjects > 1:
        figure: Any = checks.prevalence(prevalence(found.fit.model, found.data)).figure
        yield picture(figure, "Prevalence: the share of subjects in each state, seen and expected.")


def _residuals(found: Findings) -> Iterator[Html]:
    if found.pictures:
        figure: Any = checks.residuals(residuals(found.fit.model, found.data, tol=1e-4)).figure
        yield picture(figure, "Residuals. If the model fits, they follow the diagonal.")


# Each heading's parts, by the names that a warning gives them.
SECTIONS: dict[str, dict[str, Callable[[Findings], Iterator[Html]]]] = {
    "Data": {"the counts": _counts},
    "Model": {"the diagram": _model},
    "Estimates": {"the estimates": _estimates},
    "Comparison": {"the comparison": _comparison},
    "Hazards": {"the hazards": _hazards},
    "Predictions": {
        "the transition probabilities": _probabilities,
        "the mean stays": _stays,
        "the life expectancies": _expectancies,
    },
    "Checks": {
        "the check of transitions": _transitions,
        "the prevalence": _prevalence,
        "the residuals": _residuals,
    },
}
