"""The compiled programs for many short records, against the same work in NumPy."""

import equinox as eqx
import jax
import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax._compile import lenient
from ctsmc_jax._paths import batches
from ctsmc_jax._paths.density import joint
from ctsmc_jax._paths.draw import posterior
from ctsmc_jax._paths.search import lattice
from tests.infer.examples import TIMES, VALUES, weibull

from .examples import KEY, states_agree


@pytest.mark.slow
def test_they_agree_with_numpy_and_lower_for_cuda(monkeypatch):
    model, count = weibull(), 40
    values = VALUES + np.random.default_rng(0).normal(0, 0.5, (count, len(TIMES)))
    subjects = np.arange(count).repeat(len(TIMES))
    data = ct.Data(np.tile(TIMES, count), values.ravel(), subjects=subjects)
    expected, calls, program = ct.viterbi(model, data), {}, batches._program

    def noted(kernel):
        def call(*arguments):
            calls[kernel] = arguments
            return program(kernel)(*arguments)

        return call

    monkeypatch.setattr(batches, "_program", noted)
    monkeypatch.setattr(joint, "_BATCH", 4096)
    for module, name in (joint, "LARGE"), (posterior, "LARGE"), (lattice, "_WORTH_COMPILING"):
        monkeypatch.setattr(module, name, 0)
    for path, other in zip(ct.viterbi(model, data), expected, strict=True):
        assert path.states.tolist() == other.states.tolist()
        assert path.log_density == pytest.approx(other.log_density, abs=1e-6)
    one = ct.Data(TIMES, VALUES)
    states_agree(ct.sample_paths(KEY, model, one, 4000)[0], TIMES, ct.smooth(model, one).probs)

    assert {kernel.__module__.split(".")[2] for kernel in calls} == {"density", "draw", "search"}
    for kernel, arguments in calls.items():
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        whole = jax.jit(lambda own, f=kernel, rest=rest: lenient(f)(*eqx.combine(own, rest)))
        assert "callback" not in whole.trace(arrays).lower(lowering_platforms=("cuda",)).as_text()
