"""What must change no result, on generated models and records."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import ctsmc_jax as ct
from tests.oracles.phases import solve_model

from .examples import INITIAL, JUMP, close, erlang

SEEDS = st.integers(0, 2**32 - 1)


def draw(seed):
    random = np.random.default_rng(seed)
    shapes, rows = random.integers(1, 6, 3), random.integers(1, 14)
    scales = np.exp(random.uniform(-0.7, 0.7, 3)) / shapes
    # Times on a binary grid, so that ties occur and a shift of the origin is exact.
    times = np.round(random.uniform(0, 5, rows) * 16) / 16
    columns = {
        "times": times,
        "values": random.normal(1, 1, rows),
        "subjects": random.integers(0, 3, rows),
    }
    return random, shapes, scales, columns


def same(model, columns, expected, rows=slice(None), states=slice(None)):
    found = ct.smooth(model, ct.Data(**columns))
    close(found.log_likelihood, expected.log_likelihood, 2e-6 * len(columns["times"]))
    close(np.asarray(found.probs)[rows][:, states], expected.probs, 2e-5)


@given(SEEDS)
def test_the_tolerance_is_met(seed):
    _, shapes, scales, columns = draw(seed)
    times, model = np.sort(columns["times"]), erlang(shapes, scales)
    data, exact = ct.Data(times, columns["values"]), solve_model(model, times, columns["values"])
    smoothed = ct.smooth(model, data, ct.make_mesh(model, data))
    close(smoothed.log_likelihood, exact.log_likelihood, 1e-6 * len(times))
    close(smoothed.probs, exact.smoothed, 1e-5)


@given(SEEDS, st.integers(-9, 9), st.integers(-(10**9), 10**9))
def test_order_unit_origin_labels_and_empty_rows(seed, power, origin):
    random, shapes, scales, columns = draw(seed)
    model, times = erlang(shapes, scales), columns["times"]
    expected = ct.smooth(model, ct.Data(**columns))

    order = random.permutation(len(times))
    same(model, {name: c[order] for name, c in columns.items()}, expected, np.argsort(order))
    same(erlang(shapes, scales * 10.0**power), columns | {"times": times * 10.0**power}, expected)
    same(model, columns | {"times": times + origin}, expected)

    extra = {
        "times": times[0] + random.random(),
        "values": np.nan,
        "subjects": columns["subjects"][0],
    }
    same(
        model, {name: np.append(c, extra[name]) for name, c in columns.items()}, expected, slice(-1)
    )

    new = random.permutation(3)
    chain = ct.Chain(JUMP[new][:, new], [model.chain.waiting[x] for x in new])
    relabelled = ct.Model(chain, ct.Normal(mean=new, sd=0.5), initial=INITIAL[new])
    same(relabelled, columns, expected, states=np.argsort(new))


@given(SEEDS)
def test_a_saved_model_gives_the_same_bits(tmp_path_factory, seed):
    _, shapes, scales, columns = draw(seed)
    model, path = erlang(shapes, scales), tmp_path_factory.mktemp("saved") / "model.json"
    ct.save(path, model)
    data = ct.Data(**columns)
    assert ct.log_likelihood(ct.load(path), data) == ct.log_likelihood(model, data)
