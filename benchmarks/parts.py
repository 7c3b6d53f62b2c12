"""Where a fit's time goes: compilation, and evaluations of the likelihood with its scores."""

import time
from unittest import mock

import jax

import ctsmc_jax as ct
from ctsmc_jax._fit.optimise.objective import Objective

from . import real_data
from .timing import once, row, seconds, table


def _fits(folder):
    studies = real_data.markov_studies(folder)
    studies["progressive cav, with covariates"] = real_data.from_far(folder, ["z", "ihd"])
    evaluate, spent = Objective._evaluate, []

    def timed(*given):
        began = time.perf_counter()
        point = evaluate(*given)
        spent.append(time.perf_counter() - began)
        return point

    table("Fit of", "Compiling", "Warm", "Evaluations", "Their share")
    with mock.patch.object(Objective, "_evaluate", timed):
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
        _fits(folder)
