"""One record of 100 rows: warm calls, beside the discrete HSMM."""

import jax
import numpy as np

import ctsmc_jax as ct
from ctsmc_jax._paper.discrete import forward_only

from .records import study
from .timing import row, seconds, table, warm

TOL = 1e-5
value = jax.jit(ct.log_likelihood)
value_and_gradient = jax.jit(jax.value_and_grad(ct.log_likelihood))


@jax.jit
def smoothed(model, data, mesh):
    result = ct.smooth(model, data, mesh)
    return result.probs, result.expected_time, result.expected_jumps


def meshed(model, data, tol=TOL):
    return jax.device_put((model, data, ct.make_mesh(model, data, tol)))


def short(_):
    model, data = study("weibull", 100)
    truth = float(ct.log_likelihood(model, data, tol=1e-10))
    given = meshed(model, data)
    base, found = warm(value, *given)

    def report(work, time, found=None):
        error = "" if found is None else f"{abs(float(found) - truth):.0e}"
        row(work, seconds(time), f"{time / base:.3g}", error)

    table("100 rows", "Time", "Times the likelihood's", "Error of the total")
    report("Likelihood, Weibull", base, found)
    report("Likelihood, Gamma", warm(value, *meshed(*study("gamma", 100)))[0])
    report("Value and gradient", warm(value_and_gradient, *given)[0])
    report("`smooth`", warm(smoothed, *given)[0])
    report(
        "Likelihood, without `jit`",
        warm(ct.log_likelihood, model, data, ct.make_mesh(model, data, TOL))[0],
    )
    report("The same with no mesh", warm(lambda: ct.log_likelihood(model, data, tol=TOL))[0])
    report("Discrete HSMM, step 1e-3, forward only", *warm(forward_only(model, data, 1e-3), model))
    report(
        "`hsmm.discrete`, step 1e-3",
        *warm(lambda: ct.hsmm.discrete(model, data, 1e-3).log_likelihood),
    )


def curve(options):
    """Error against time, for the cohort scheme and for the discrete HSMM."""
    from matplotlib.figure import Figure

    model, data = study("weibull", 100)
    truth = float(ct.log_likelihood(model, data, tol=1e-11))
    curves = {
        "ctsmc_jax, by tol": {
            tol: warm(value, *meshed(model, data, tol)) for tol in (1e-3, 1e-5, 1e-7, 1e-9)
        },
        "discrete HSMM, by step": {
            step: warm(forward_only(model, data, step), model)
            for step in (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
        },
    }
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, results in curves.items():
        points = np.array([(1e3 * time, abs(found - truth)) for time, found in results.values()])
        axes.loglog(*points.T, "o-", label=name)
        for setting, point in zip(results, points, strict=True):
            axes.annotate(f"{setting:.0e}", point, (6, 3), textcoords="offset points", size=8)
    axes.set(
        xlabel="warm time, ms",
        ylabel="error of the log-likelihood",
        title="100 rows, four Weibull states",
    )
    axes.margins(0.1)
    axes.legend(loc="lower right")
    figure.savefig(options.plot, dpi=110)
