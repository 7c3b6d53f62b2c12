"""Real data at fixed parameters, against R's msm and against tanh-sinh quadrature."""

import numpy as np
import pandas as pd
import pytest

import ctsmc_jax as ct
from tests import cases
from tests.conftest import slow_but

from .examples import close


@pytest.mark.parametrize("name", cases.MSM_IDS)
def test_markov_likelihoods(shared, name):
    case = cases.msm_case(shared, name)
    value = ct.log_likelihood(cases.msm_model(case), cases.msm_data(shared, case))
    close(-2 * value, case["fixed"]["minus2loglik"], 1e-7)


@pytest.mark.parametrize("name", ["d_cav_misc", "g_fev_hmm"])
def test_markov_posteriors(shared, name):
    case = cases.msm_case(shared, name)
    expected = pd.read_csv(shared / "cases" / f"{name}_posterior.csv")
    smoothed = ct.smooth(cases.msm_model(case), cases.msm_data(shared, case))
    rows = np.isin(smoothed.subjects, expected["subject"])
    close(smoothed.times[rows], expected["time"], 1e-9)
    close(smoothed.probs[rows], expected.filter(like="pstate"), 1e-9)


@pytest.mark.parametrize("name", slow_but(["exponential", "recorded"], cases.CAV_WEIBULL_NAMES))
def test_weibull_likelihoods(shared, name):
    case = cases.cav_weibull_case(shared, name)
    model = cases.cav_weibull_model(case)
    data = cases.cav_progressive_data(shared, covariates=name == "covariates")
    value = ct.log_likelihood(model, data, ct.make_mesh(model, data))
    close(value, case["log_likelihood"], 1e-6 * len(data.times))
