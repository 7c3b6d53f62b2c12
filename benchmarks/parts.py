"""Where the time goes, from timing parts of the work as programs of their own.

XLA's tracer costs more for each kernel than the scan's kernels take, so it would mislead.
"""

import time
from unittest import mock

import jax
import jax.numpy as jnp

import ctsmc_jax as ct
from ctsmc_jax._engine.chunks import fold
from ctsmc_jax._engine.elementary import exp
from ctsmc_jax._fit.objective import Objective
from ctsmc_jax._infer.inputs import method_and_cells
from ctsmc_jax._infer.problem import assemble
from ctsmc_jax._mesh.mesh import cells_for
from ctsmc_jax._mesh.stops import make_record

from . import real_data
from .records import study
from .short import meshed, value, value_and_gradient
from .timing import once, row, seconds, table, warm


def _chunked(model, data, mesh):
    record = make_record(model, data)
    problem = assemble(model, data, record, cells_for(mesh, model, record))
    method, cells = method_and_cells(model, problem)
    return method, fold(cells, method.footprint, False)


def _last(work, carry, chunks):
    """Do the work of every chunk, and keep only the last result, which stays in the cache."""
    first = jax.tree.map(lambda leaf: leaf[0], chunks)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, carry, first)[1])
    return jax.lax.scan(lambda both, chunk: (work(both[0], chunk), None), (carry, blank), chunks)[0]


@jax.jit
def _survival_terms(*given):
    method, chunks = _chunked(*given)

    def work(_, chunk):
        ages = jnp.linspace(0.01, 5, method.scheme.ages)[:, None] + chunk.width.ravel()
        return None, exp(method.hazards.entered.log_survival(ages))

    return _last(work, None, chunks)


@jax.jit
def _operators(*given):
    method, chunks = _chunked(*given)
    return _last(method.operators, method.begin(chunks.width.shape[-1])[0], chunks)


def _sweeps(folder):
    studies = {
        "100 rows": meshed(*study("weibull", 100)),
        "10,000 rows": meshed(*study("weibull", 10_000)),
        "1,000 subjects": meshed(*study("weibull", 10_000, 4, 1000)),
        "Progressive cav": meshed(*real_data.recorded(folder), 1e-6),
    }
    parts = "Survival terms", "Exits and inverses", "The scan", "Gradient over value"
    table("Likelihood of", "Cells", "For each cell", *parts)
    for name, given in studies.items():
        programs = _survival_terms, _operators, value, value_and_gradient
        terms, operators, whole, gradient = (warm(program, *given)[0] for program in programs)
        cells = given[2]._layout.visit.size
        shares = (f"{part / whole:.0%}" for part in (terms, operators - terms, whole - operators))
        row(name, f"{cells:,}", f"{whole / cells * 1e6:.0f} µs", *shares, f"{gradient / whole:.1f}")


def _fits(folder):
    studies = real_data.markov_studies(folder)
    studies["Weibull, covariates"] = real_data.from_far(folder, ["z", "ihd"])
    evaluate, spent = Objective.__call__, []

    def timed(objective, theta):
        began = time.perf_counter()
        point = evaluate(objective, theta)
        spent.append(time.perf_counter() - began)
        return point

    table("Fit of", "Compiling", "Warm", "Gradients", "Their share")
    with mock.patch.object(Objective, "__call__", timed):
        for name, given in studies.items():
            jax.clear_caches()
            cold = once(ct.fit, *given)[0]
            spent.clear()
            again = once(ct.fit, *given)[0]
            row(
                name, seconds(cold - again), seconds(again), len(spent), f"{sum(spent) / again:.0%}"
            )


def profile(_):
    with real_data.tables() as folder:
        _sweeps(folder)
        _fits(folder)
