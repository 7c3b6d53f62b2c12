"""The joint density of a path and its rows from `scipy.stats`, and best paths by enumeration.

    record = Record(model, times, log_likelihoods, covariates={"z": z})
    record.log_density(states, jump_times)      # states by position

One subject, with distinct times in order. A jump at a row's own time comes before the row.
"""

import itertools

import numpy as np
from scipy import integrate, optimize, stats
from scipy.special import gammaincc, gammaln, xlogy

import ctsmc_jax as ct


def frozen(law):
    """The same law in SciPy."""
    kind = type(law).__name__
    if kind == "Exponential":
        return stats.expon(scale=1 / float(law.rate))
    if kind == "LogNormal":
        return stats.lognorm(float(law.sigma), scale=np.exp(float(law.mu)))
    families = {
        "Gamma": stats.gamma,
        "Weibull": stats.weibull_min,
        "LogLogistic": stats.fisk,
        "Lomax": stats.lomax,
    }
    return families[kind](float(law.shape), scale=float(law.scale))


class Exits:
    """The cause-specific hazards out of one state."""

    def __init__(self, chain, x):
        labels, self.count = chain.states, len(chain.states)
        if isinstance(chain, ct.CompetingRisks):
            self.kind = "competing"
            laws = {y: law for (source, y), law in chain.laws.items() if source == labels[x]}
        else:
            self.jump, laws = np.asarray(chain.jump[x], float), chain.waiting[x] or {}
            self.kind = "drawn" if isinstance(laws, dict) else "single"
        if self.kind == "single":
            self.law = frozen(laws)
        else:
            self.laws = {labels.index(y): frozen(law) for y, law in laws.items()}

    def hazards(self, age):
        if self.kind == "single":
            return self.jump * np.exp(self.law.logpdf(age) - self.law.logsf(age))
        rates = np.zeros(self.count)
        for y, law in self.laws.items():
            if self.kind == "competing":
                rates[y] = np.exp(law.logpdf(age) - law.logsf(age))
            else:
                lasting = sum(self.jump[z] * other.sf(age) for z, other in self.laws.items())
                rates[y] = self.jump[y] * law.pdf(age) / lasting
        return rates

    def spent(self, early, late, ratios):
        """The total hazard between two ages, with a factor on each cause."""
        if self.kind == "single":
            return self.jump @ ratios * (self.law.logsf(early) - self.law.logsf(late))
        if self.kind == "competing":
            laws = self.laws.items()
            return sum(ratios[y] * (law.logsf(early) - law.logsf(late)) for y, law in laws)
        return integrate.quad(lambda age: self.hazards(age) @ ratios, early, late)[0]


class Record:
    def __init__(self, model, times, log_likelihoods, covariates=None, elapsed=None, initial=None):
        """`initial` stands in for "stationary"."""
        self.model, self.times = model, np.asarray(times, float)
        self.logs, self.elapsed = np.asarray(log_likelihoods, float), elapsed
        count = len(model.chain.states)
        self.exits = [Exits(model.chain, x) for x in range(count)]
        log_ratios = np.zeros((len(times), count, count))
        for name, effect in (model.effects or {}).items():
            log_ratios += np.multiply.outer(covariates[name], np.asarray(effect))
        self.ratios = np.exp(log_ratios)
        if model.initial is None:
            initial = np.ones(count) / np.exp(self.logs[0]).sum()
        with np.errstate(divide="ignore"):
            self.log_initial = np.log(np.asarray(model.initial if initial is None else initial))

    def _stay(self, x, y, start, end, age, row):
        """The chain's factor for a stay that ends in the gap after `row`; y is None at the end."""
        edges = np.clip(self.times, start, end)
        pieces = zip(edges[:-1], edges[1:], self.ratios[:, x], strict=False)
        spent = sum(
            self.exits[x].spent(age + early - start, age + late - start, ratios)
            for early, late, ratios in pieces
            if late > early
        )
        if y is None and self.model.end == "open":
            return np.exp(-spent)
        rates = self.exits[x].hazards(age + (end - start)) * self.ratios[row, x]
        return np.exp(-spent) * (rates.sum() if y is None else rates[y])

    def _first_stay(self, x, y, start, end, row):
        if self.elapsed is not None or self.model.start == "entry":
            return self._stay(x, y, start, end, self.elapsed or 0.0, row)

        def lasting(age):
            return np.exp(-self.exits[x].spent(0, age, self.ratios[0, x]))

        def weighted(age):
            return (
                lasting(age) * self._stay(x, y, start, end, age, row) if lasting(age) > 1e-30 else 0
            )

        return integrate.quad(weighted, 0, np.inf)[0] / integrate.quad(lasting, 0, np.inf)[0]

    def log_density(self, states, jump_times, gaps=None):
        """`gaps` says after which row each jump falls, and so on which side of a row it is."""
        gaps = np.searchsorted(self.times, jump_times) - 1 if gaps is None else np.asarray(gaps)
        rows = np.arange(len(self.times))
        seen = self.logs[rows, np.asarray(states)[np.searchsorted(gaps, rows)]].sum()
        edges, ends = [self.times[0], *jump_times, self.times[-1]], [*gaps, rows[-1]]
        stays = list(zip(states, [*states[1:], None], edges[:-1], edges[1:], ends, strict=True))
        factors = [self._first_stay(*stays[0])]
        factors += [self._stay(*stay[:4], 0.0, stay[4]) for stay in stays[1:]]
        with np.errstate(divide="ignore"):
            return self.log_initial[states[0]] + seen + np.log(factors).sum()


def best_gamma_path(jump, shapes, scales, initial, times, log_likelihoods, jumps):
    """The highest log density with so many jumps, for Gamma laws of shape 1 or more.

    For each sequence of states and of gaps the log density is concave in the jump times.
    """
    rows, best = np.arange(len(times)), -np.inf
    peaks = stats.gamma.logpdf((shapes - 1) * scales, shapes, scale=scales)
    options = []
    for states in map(np.array, itertools.product(range(len(jump)), repeat=jumps + 1)):
        chance = initial[states[0]] * np.prod(jump[states[:-1], states[1:]])
        for gaps in itertools.combinations_with_replacement(rows[:-1], jumps) if chance else ():
            fixed = (
                np.log(chance) + log_likelihoods[rows, states[np.searchsorted(gaps, rows)]].sum()
            )
            options.append((fixed + peaks[states[:-1]].sum(), fixed, states, np.array(gaps, int)))
    for bound, fixed, states, gaps in sorted(options, key=lambda option: -option[0]):
        if bound < best:
            break
        shape, scale = shapes[states], scales[states]

        def loss(inner, shape=shape, scale=scale):
            stays = np.maximum(np.diff([times[0], *inner, times[-1]]), 1e-12) / scale
            ended = xlogy(shape - 1, stays) - stays - gammaln(shape) - np.log(scale)
            return -ended[:-1].sum() - np.log(max(gammaincc(shape[-1], stays[-1]), 1e-300))

        low, high = times[gaps], times[gaps + 1]
        inner = low + (high - low) * np.arange(1, jumps + 1) / (jumps + 1)
        if jumps:
            ordered = {"type": "ineq", "fun": lambda inner: np.diff(inner, prepend=times[0])}
            settings = {"bounds": np.c_[low, high], "constraints": ordered, "tol": 1e-11}
            inner = optimize.minimize(loss, inner, method="SLSQP", **settings).x
        best = max(best, fixed - loss(inner))
    return best
