"""The search in segments. A simulated path is an exact draw from its own data's posterior."""

import numpy as np
import pytest
from scipy import optimize, stats

import ctsmc_jax as ct
from ctsmc_jax._paths.density.joint import JointDensity
from ctsmc_jax._paths.search import lattice, segments, whole
from tests.infer.examples import close, erlang, markov, weibull

from .examples import KEY, jumps


def simulated(model, rows, gap=0.4):
    return ct.simulate(KEY, model, np.cumsum(np.random.default_rng(0).gamma(2, gap / 2, rows)))


def in_segments(model, data, truth):
    start = truth._store.stays
    return segments.search_segments(
        JointDensity.of(model, data), start, segments.exactly(start.lengths[0] - 1)
    )


@pytest.mark.parametrize(
    ("model", "rows", "gap"),
    [(weibull(), 60, 0.4), (markov(), 150, 0.4), (weibull(), 300, 0.02)],
    ids=["sparse rows", "markov", "dense rows"],
)
def test_segments_reach_the_best_path_of_the_whole(model, rows, gap):
    data, truth = simulated(model, rows, gap)
    expected = whole.search_whole(JointDensity.of(model, data), np.zeros(1, int), jumps(truth))[1]
    close(in_segments(model, data, truth)[1], expected, 1e-5)


def test_a_long_markov_record_against_a_recursion_over_its_rows():
    """Between two rows, a path that jumps at all spends the whole gap in the slower state."""
    rates, means = np.array([0.5, 0.8]), [0, 1.5]
    chain = ct.Chain.from_generator([[0, rates[0]], [rates[1], 0]])
    model = ct.Model(chain, ct.Normal(mean=means, sd=0.6), initial=[0.3, 0.7])
    data, truth = simulated(model, 1000)
    count, logs = jumps(truth)[0], stats.norm.logpdf(data.values[:, None], means, 0.6)
    best = np.full((2, count + 1), -np.inf)  # by the state at a row, and the jumps so far
    best[:, 0] = np.log([0.3, 0.7]) + logs[0]
    for gap, reading in zip(np.diff(data.times), logs[1:], strict=True):
        jumped, best = best - rates.min() * gap, best - rates[:, None] * gap
        for _ in range(count):
            jumped = np.c_[np.full(2, -np.inf), (jumped + np.log(rates)[:, None])[::-1, :-1]]
            best = np.maximum(best, jumped)
        best += reading[:, None]
    assert count > 200
    close(in_segments(model, data, truth)[1], best[:, count].max(), 1e-5)


def test_a_long_record_of_seen_states_against_a_convex_optimiser():
    """Each jump's gap is known, and the log density of Gamma stays is concave in their ends."""
    shapes, scale = np.array([20, 30]), 0.05
    chain = ct.Chain([[0, 1], [1, 0]], [ct.Gamma(shape=k, scale=scale) for k in shapes])
    model, times = ct.Model(chain, initial=[1, 0]), np.arange(1000) * 0.3
    data, truth = ct.simulate(KEY, model, times)
    gaps = np.flatnonzero(np.diff(data.values))
    shape = shapes[np.arange(len(gaps) + 1) % 2]
    ended, last = stats.gamma(shape[:-1], scale=scale), stats.gamma(shape[-1], scale=scale)

    def loss(jump_times):
        *stays, rest = np.diff([0, *jump_times, times[-1]])
        slopes = np.append((shape[:-1] - 1) / stays - 1 / scale, -last.pdf(rest) / last.sf(rest))
        return -ended.logpdf(stays).sum() - last.logsf(rest), np.diff(slopes)

    bounds = np.c_[times[gaps], times[gaps + 1]]
    expected = optimize.minimize(loss, bounds.mean(1), jac=True, bounds=bounds, tol=1e-14)
    path, log_density = in_segments(model, data, truth)
    assert len(gaps) == jumps(truth)[0] > 200
    close(log_density, -expected.fun, 1e-4)
    close(path.entry.time[1:], expected.x, 1e-3)


@pytest.mark.slow
def test_ten_thousand_rows_take_linear_work_in_bounded_batches(monkeypatch):
    sizes, score = [], lattice._score_stays

    def counted(*arguments):
        stay, closing = score(*arguments)
        sizes.append(stay.size)
        return stay, closing

    monkeypatch.setattr(lattice, "_score_stays", counted)
    work = []
    for rows in 1_000, 10_000:
        sizes.clear()
        data, truth = simulated(weibull(), rows, 0.2)
        path, log_density = in_segments(weibull(), data, truth)
        assert path.lengths[0] == len(truth[0].states) > rows / 5
        assert log_density[0] > truth[0].log_density
        assert max(sizes) < 1e6
        work.append(sum(sizes))
    assert work[1] < 12 * work[0]


@pytest.mark.slow
def test_a_long_record_beside_a_short_one(monkeypatch):
    model, times = erlang(), np.append(np.arange(3.0), np.arange(25) * 0.4)
    data, _ = ct.simulate(KEY, model, times, ["short"] * 3 + ["long"] * 25)
    expected = {rule: ct.viterbi(model, data, rule=rule, tol=1e-3) for rule in ("count", "paper")}
    densities = {len(path.states): path.log_density for path in expected["count"][1].alternatives}
    monkeypatch.setattr(whole, "_MOST_STAYS", 20_000)
    for rule, paths in expected.items():
        found = ct.viterbi(model, data, rule=rule, tol=1e-3)
        assert jumps(found).tolist() == jumps(paths).tolist()
        close([path.log_density for path in found], [path.log_density for path in paths], 1e-5)
    others = ct.viterbi(model, data, tol=1e-3)[1].alternatives
    assert len(others) == 4
    for path in others:
        close(path.log_density, densities[len(path.states)], 1e-5)
