"""The search in segments. A simulated path is an exact draw from its own data's posterior."""

import numpy as np
import pytest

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
