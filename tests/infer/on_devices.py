"""One study, run by `test_devices.py` on one device, on two, and in two processes."""

import json
import sys

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import ctsmc_jax as ct

SUBJECTS, ROWS = 40, 6


def run(part=slice(None)):
    """Totals over all processes, and the posteriors of the subjects in `part`."""
    laws = [ct.Weibull(shape=1.6, scale=1), ct.Weibull(shape=2, scale=1.5)]
    model = ct.Model(ct.Chain(1 - np.eye(2), laws), ct.Normal(mean=[0, 1], sd=0.3), initial=[1, 0])
    random = np.random.default_rng(0)
    times = np.cumsum(random.gamma(2, 0.25, (SUBJECTS, ROWS)), 1)
    jumps = np.cumsum(random.weibull(2, (SUBJECTS, 12)), 1) + times[:, :1]
    states = (jumps[:, None] < times[..., None]).sum(2) % 2
    columns = times, states + random.normal(0, 0.3, times.shape), np.indices(times.shape)[0]
    times, values, subjects = (column[part].ravel() for column in columns)
    data = ct.Data(times, values, subjects=subjects)

    mesh = ct.make_mesh(model, data, tol=1e-7)
    program = jax.jit(jax.value_and_grad(ct.log_likelihood)).lower(model, data, mesh).compile()
    value, slopes = ct.sum_over_processes(program(model, data, mesh))
    smoothed, fit = ct.smooth(model, data, mesh), ct.fit(model, data)
    return {
        "sharded": "all-reduce" in program.as_text(),
        "value": value,
        "gradient": ravel_pytree(slopes)[0],
        "probs": smoothed.probs,
        "jumps": smoothed.expected_jumps,
        "fit": ravel_pytree((fit.log_likelihood, fit.bic, fit.model))[0],
        "covariance": np.asarray(fit.covariance),
    }


if __name__ == "__main__":
    part = slice(None)
    if len(sys.argv) == 1:
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        address, process = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
        part = slice(0, 25) if process == 0 else slice(25, None)
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({name: np.asarray(value).tolist() for name, value in run(part).items()}))
