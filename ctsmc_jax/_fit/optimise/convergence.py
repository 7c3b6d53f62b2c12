"""What can honestly be said of the point where a search ended."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._infer.devices import sum_over_processes
from ..._model.parameters.naming import listed
from ..._model.parameters.slots import Parameter
from ..parameters.links import LINKS, SCALE_OF_SUPPORT, differences, standard_errors
from .curvature import FAR
from .objective import Objective
from .search import Search
from .space import Matrix, Space, Vector

IDLE, UNIDENTIFIED, CERTAIN = "no row informs it", "not identified", "runs to 1"
_ODDS = 15.0

Square = Float[np.ndarray, "free free"]


class Conclusion(NamedTuple):
    """The covariances hold within the directions that are not columns of `flat`."""

    converged: bool
    measured: bool
    opening: str
    caveats: list[str]
    notes: dict[str, str]
    inverse: Square
    sandwich: Square
    flat: Matrix
    steps: Vector

    @property
    def message(self) -> str:
        return " ".join([self.opening, *_explanations(self.notes, self.measured), *self.caveats])


def conclude(search: Search, objective: Objective, space: Space, interrupted: str) -> Conclusion:
    theta, curvature = search.point.theta, search.curvature
    units, idle = space.units(theta), ~objective.felt
    stationary = (
        search.level or (curvature is not None and curvature.stationary)
    ) and not interrupted
    measured = stationary and not search.pinned.any()
    inverse, sandwich = np.zeros((2, len(theta), len(theta)))
    flat, steps = np.diag(units), 1e-3 * units
    runaway = np.where(search.pinned != 0, search.pinned, search.runaway)
    if measured and curvature is not None:
        if runaway.any():
            # Curvature that fades as a parameter runs off has not quite gone where a search stops.
            curvature = curvature._replace(floor=100 * curvature.floor)
        inverse = curvature.inverse() / objective.mean_weight
        scores = objective.scores(search.point) * objective.weights[:, None] @ inverse
        sandwich = sum_over_processes(scores.T @ scores)
        flat = np.hstack([curvature.axes[:, curvature.flat], flat[:, idle]])
        # A twentieth of the error that each would have if the others were known.
        stiffness = (curvature.axes / units[:, None] ** 2) ** 2 @ np.abs(curvature.values)
        steps = 1 / np.maximum(20 * np.sqrt(stiffness), 100 / units)
    elif not (stationary or interrupted):
        travelled = space.distance(theta, search.start)
        runaway = np.where(search.pinned != 0, runaway, np.sign(travelled) * (abs(travelled) > FAR))

    spread = (inverse, flat) if measured else None
    notes = _notes(objective, theta, units, runaway, spread)
    running = any(note not in (IDLE, UNIDENTIFIED) for note in notes.values())
    converged = measured and not running and search.accurate
    if interrupted:
        opening = f"{interrupted}: this is the best point so far, and its accuracy is unchecked."
    elif not stationary:
        opening = "Not converged: the search ended where the gradient is not zero."
    else:
        opening = "Converged." if converged else "Not converged."
    caveats = _caveats(search, measured)
    return Conclusion(converged, measured, opening, caveats, notes, inverse, sandwich, flat, steps)


def _notes(
    objective: Objective,
    theta: Vector,
    units: Vector,
    runaway: Vector,
    spread: tuple[Square, Matrix] | None,
) -> dict[str, str]:
    """What is wrong with each named parameter, judged on its own log or logit scale."""
    layout, notes = objective.layout, {}
    # Nearer than this to 1, a probability would lose its slope in rounding.
    odds = np.array([group[0].support in ("simplex", "probability") for group in layout.free], bool)
    theta, natural = np.where(odds, theta.clip(-_ODDS, _ODDS), theta), layout.recipe.natural
    values = natural(theta) / layout.recipe.mass
    jacobian = differences(natural, theta, 1e-4 * units) / layout.recipe.mass[:, None]
    for p in layout.parameters:
        if p.slot not in layout.estimated:
            continue
        slope = jacobian[p.slot]
        unit = LINKS[SCALE_OF_SUPPORT.get(p.support, "identity")].slope(values[p.slot])
        if p.support == "real":
            unit = np.abs(slope * units).max()
        speed = slope @ (runaway * units)
        if abs(speed) > 0.1 * unit:
            notes[p.name] = _destination(p, speed > 0)
        elif not slope[objective.felt].any():
            notes[p.name] = IDLE
        elif spread and np.isnan(standard_errors(np.zeros(()), slope, *spread)):
            notes[p.name] = UNIDENTIFIED
    return notes


def _destination(p: Parameter, rising: bool) -> str:
    if rising:
        return CERTAIN if p.support in ("simplex", "probability") else "runs to infinity"
    if p.support == "real":
        return "runs to -infinity"
    return "collapses to 0" if p.role == "sd" else "runs to 0"


def _explanations(notes: dict[str, str], measured: bool) -> list[str]:
    groups: dict[str, list[str]] = {}
    for name, note in notes.items():
        groups.setdefault(note, []).append(name)
    idle, unidentified = groups.pop(IDLE, []), groups.pop(UNIDENTIFIED, [])
    sentences = []
    if groups:
        verbs = {
            note: note if len(names) == 1 else note.replace("s to", " to")
            for note, names in groups.items()
        }
        sentences.append(
            "; ".join(f"{listed(groups[note])} {verbs[note]}" for note in groups) + "."
        )
        if measured:
            sentences.append(
                "The log-likelihood has reached its bound at this boundary, and the other "
                "parameters' errors hold with these left there."
            )
        sentences.append("Fix such a parameter, remove what it describes, or add a penalty.")
    if unidentified:
        verb = "is not identified" if len(unidentified) == 1 else "are not separately identified"
        sentences.append(
            f"The likelihood is flat: {listed(unidentified)} {verb}, with no standard error; "
            "fix one, or use a simpler model."
        )
    if idle:
        sentences.append(f"No row informs {listed(idle)}, which the AIC leaves out.")
    return sentences


def _caveats(search: Search, measured: bool) -> list[str]:
    sentences = [] if measured else ["There are no standard errors."]
    if search.held:
        sentences.append(
            "The search held such a shape where going on gained little, at a rising cost."
        )
    if not search.accurate:
        sentences.append(f"The log-likelihood may miss its tolerance: {search.inaccuracy}.")
    elif search.inaccuracy:
        sentences.append("The search stopped where no mesh could follow it further.")
    return sentences
