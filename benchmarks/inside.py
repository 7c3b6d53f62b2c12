"""Warm calls that serve larger programs, each beside the sweep that it is measured against."""

import jax
import numpy as np

import ctsmc_jax as ct

from .records import study
from .timing import row, seconds, table, warm


@jax.jit
def _streamed(model, gaps, values):
    def step(state, row):
        state = ct.online.update(model, state, *row)
        return state, state.probs

    return jax.lax.scan(step, ct.online.start(model, values[0]), (gaps, values[1:]))[1]


def inside(_):
    def report(work, call, other, against):
        time, base = warm(call)[0], warm(against)[0]
        row(work, seconds(time), other, seconds(base), f"{time / base:.1f}")

    table("Work", "Time", "Beside", "Its time", "Ratio")
    model, data = study("weibull", 10_000, subjects=1000)
    given, key = (model, data, ct.make_mesh(model, data)), jax.random.key(0)
    smooth = "`smooth`", lambda: ct.smooth(*given)
    report("`viterbi`, 1,000 subjects of 10 rows", lambda: ct.viterbi(*given), *smooth)
    report(
        "10 drawn paths for each", lambda: ct.sample_paths(key, model, data, 10, given[2]), *smooth
    )
    error, value = jax.jit(ct.mesh_error), jax.jit(ct.log_likelihood)
    report("`mesh_error`", lambda: error(*given), "`log_likelihood`", lambda: value(*given))

    model, data = study("weibull", 100_000)
    mesh, rows = ct.make_mesh(model, data), (np.diff(data.times), data.values)
    whole = "`filter`", lambda: ct.filter(model, data, mesh)
    report("100,000 of `online.update` in a scan", lambda: _streamed(model, *rows), *whole)
