"""Exact answers for chains whose stays are Gamma laws of whole shape, in NumPy and SciPy alone.

Such a stay is a run of exponential phases, so the expanded chain is Markov and a matrix
exponential carries it from row to row.

    phases = Phases(jump, shapes=[2, 3, 1], scales=[0.5, 0.3, 1.0])   # or Phases.of(chain)
    answer = phases.solve(times, log_likelihoods, initial, start="entry", end="open")
    answer.log_likelihood, answer.filtered, answer.smoothed, answer.smoothed_at(at)

`solve_model(model, times, values)` does the same for a `Model` with a Normal emission, and
`solve_case(case)` for a reference case. All take one subject, with its rows in order of time.
"""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, stats


class Phases:
    """The expanded chain. A state with a zero row of `jump` absorbs, whatever its law."""

    def __init__(self, jump, shapes, scales):
        self.jump = np.asarray(jump, float)
        living = self.jump.sum(axis=1) > 0
        counts = np.array([round(s) if on else 1 for s, on in zip(shapes, living, strict=True)])
        assert all(not on or s == n for s, n, on in zip(shapes, counts, living, strict=True))
        rates = np.array([1 / s if on else 0.0 for s, on in zip(scales, living, strict=True)])
        self.mean_stay = np.where(living, counts / np.where(living, rates, 1), np.inf)

        states = np.arange(len(counts))
        self.owner = np.repeat(states, counts)
        self.member = (self.owner[:, None] == states).astype(float)  # [phase, state]
        ends = np.cumsum(counts)
        self.enter = np.eye(ends[-1])[ends - counts]  # [state, phase]
        self.leave = np.eye(ends[-1])[ends - 1].T * rates  # [phase, state]
        self.spread = self.member.T / counts[:, None]  # [state, phase]

        rate = rates[self.owner]
        onward = np.where(self.owner[:-1] == self.owner[1:], rate[:-1], 0)
        self.staying = np.diag(-rate) + np.diag(onward, 1)
        self.jumping = self.leave @ self.jump @ self.enter
        self.generator = self.staying + self.jumping

    @classmethod
    def of(cls, chain):
        """From a `Chain` of Gamma, Exponential and absorbing states."""

        def shape_and_scale(law):
            if law is None:
                return 1.0, 1.0
            if type(law).__name__ == "Exponential":
                return 1.0, 1 / float(law.rate)
            assert type(law).__name__ == "Gamma"
            return float(law.shape), float(law.scale)

        return cls(chain.jump, *zip(*map(shape_and_scale, chain.waiting), strict=True))

    def stationary(self):
        """The long-run share of time in each state."""
        weights = linalg.null_space(self.generator.T)[:, 0] @ self.member
        return weights / weights.sum()

    def transition_probs(self, at):
        """[time, from, to], for a stay that begins at time 0."""
        return np.array([self.enter @ linalg.expm(self.generator * t) @ self.member for t in at])

    def solve(self, times, log_likelihoods, initial, start="entry", end="open", exact=None):
        """`initial` is an array, "stationary" or None; `log_likelihoods` is [row, state]."""
        return Answer(self, times, log_likelihoods, initial, start, end, exact)


class Answer:
    """Forward and backward passes over the phases.

    `filtered` includes every row at its time, and never the jump of `end="exit"`.
    """

    def __init__(self, phases, times, log_likelihoods, initial, start, end, exact):
        self.phases = phases
        times = np.asarray(times, float)
        assert np.all(np.diff(times) >= 0)
        self.times, visit = np.unique(times, return_inverse=True)
        logs = np.zeros((len(self.times), phases.jump.shape[0]))
        np.add.at(logs, visit, np.asarray(log_likelihoods, float))
        jumped = np.zeros(len(self.times), bool)
        jumped[visit[np.zeros(len(times), bool) if exact is None else np.asarray(exact)]] = True
        offsets = logs.max(axis=1)
        readings = np.exp(logs - offsets[:, None])[:, phases.owner]

        if initial is None:
            weights = np.ones(logs.shape[1])
        else:
            weights = (
                phases.stationary() if isinstance(initial, str) else np.asarray(initial, float)
            )
        fresh = start == "entry" or jumped[0]
        mass = weights @ (phases.enter if fresh else phases.spread)

        updates = [np.diag(reading) for reading in readings]
        for k in np.flatnonzero(jumped[1:]) + 1:
            updates[k] = phases.jumping @ updates[k]
        moves = [linalg.expm(phases.generator * gap) for gap in np.diff(self.times)]

        before, after, normalisers = [], [], []
        for k, update in enumerate(updates):
            before.append(after[-1] @ moves[k - 1] if k else mass)
            normalisers.append((before[-1] @ update).sum())
            after.append(before[-1] @ update / normalisers[-1])
        self._forward = {"before": np.array(before), "after": np.array(after)}

        ending = phases.leave.sum(axis=1) if end == "exit" else np.ones(len(mass))
        self._closing = after[-1] @ ending
        weight, before, after = ending / self._closing, [], []
        for k in reversed(range(len(updates))):
            after.append(weight)
            before.append(updates[k] @ weight / normalisers[k])
            weight = moves[k - 1] @ before[-1] if k else None
        self._backward = {"before": np.array(before[::-1]), "after": np.array(after[::-1])}

        self.log_normalisers = np.log(normalisers) + offsets
        counted = self.log_normalisers[1:] if initial is None else self.log_normalisers
        self.log_likelihood = counted.sum() + np.log(self._closing)
        self.filtered = self.filtered_at(times)
        self.smoothed = self.smoothed_at(times)

    def _sides(self, at, side):
        """The forward mass and the backward weight of each phase, each [time, phase]."""
        masses, weights = [], []
        for t in np.asarray(at, float):
            k = np.searchsorted(self.times, t, side="right") - 1
            assert k >= 0
            if t == self.times[k]:
                masses.append(self._forward[side][k])
                weights.append(self._backward[side][k])
                continue
            generator = self.phases.generator
            masses.append(self._forward["after"][k] @ linalg.expm(generator * (t - self.times[k])))
            if k + 1 == len(self.times):
                weights.append(np.ones(len(generator)))
            else:
                ahead = linalg.expm(generator * (self.times[k + 1] - t))
                weights.append(ahead @ self._backward["before"][k + 1])
        return np.array(masses), np.array(weights)

    def filtered_at(self, at):
        """P(state at t | rows up to and including t), [time, state]."""
        return self._sides(at, "after")[0] @ self.phases.member

    def smoothed_at(self, at):
        """P(state at t | all rows), [time, state]. Past the last row it is for `end="open"`."""
        masses, weights = self._sides(at, "after")
        return (masses * weights) @ self.phases.member

    def currents(self, at, side="after"):
        """The paper's quantities, each [time, state], on that side of a row at the same time."""
        phases = self.phases
        masses, weights = self._sides(at, side)
        forward_out = masses @ phases.leave
        backward_in = weights @ phases.enter.T
        forward_in, backward_out = forward_out @ phases.jump, backward_in @ phases.jump.T
        return SimpleNamespace(
            alpha=masses @ phases.member,
            beta=weights @ phases.spread.T,
            forward_in=forward_in,
            forward_out=forward_out,
            backward_in=backward_in,
            backward_out=backward_out,
            posterior_in=forward_in * backward_in,
            posterior_out=forward_out * backward_out,
        )


def normal_log_likelihoods(values, mean, sd):
    """[row, state], and 0 for a missing reading."""
    values = np.asarray(values, float)[:, None]
    return np.where(
        np.isnan(values), 0, stats.norm.logpdf(values, np.asarray(mean), np.asarray(sd))
    )


def solve_model(model, times, values, exact=None):
    """The answer for a `Model` with a Normal emission."""
    logs = normal_log_likelihoods(values, model.emission.mean, model.emission.sd)
    initial = model.initial
    if initial is not None and not hasattr(initial, "shape"):
        initial = "stationary"
    return Phases.of(model.chain).solve(times, logs, initial, model.start, model.end, exact)


def solve_case(case):
    """The answer for one of the reference cases with Gamma laws and a Normal emission."""
    laws = case["waiting"]
    phases = Phases(case["jump"], [law["shape"] for law in laws], [law["scale"] for law in laws])
    logs = normal_log_likelihoods(case["values"], **case["emission"])
    boundaries = case["initial"], case["start"], case["end"]
    return phases.solve(case["times"], logs, *boundaries, case.get("exact"))
