"""The optima that R's msm and smms find on real data."""

import numpy as np
import pytest

import ctsmc_jax as ct
from tests import cases
from tests.conftest import slow_but

OPTIONS = {
    "c2_cav_sex_12_14": {"fixed": ["effects.sex[2", "effects.sex[3"]},
    "c3_cav_cumrej": {"fixed": ["cumrej[1->4]", "cumrej[2", "cumrej[3->2]"]},
    "f3_psor_cov_constr": {"tied": ["hieffusn", ["ollwsdrt[1->2]", "ollwsdrt[2->3]"]]},
}


def name_of(parameter, labels):
    if "state" in parameter:
        return f"emission.{parameter['kind'].removeprefix('log_')}[{parameter['state']}]"
    x, y = (labels[state - 1] for state in parameter["cells"][0])
    if parameter["kind"] == "covariate_effect":
        return f"effects.{parameter['covariate']}[{x}->{y}]"
    return f"rate[{x}->{y}]" if parameter["kind"] == "log_rate" else f"emission.probs[{x},{y}]"


INTERIOR = [name for name in cases.MSM_IDS if name != "i_cav_phase"]


@pytest.mark.parametrize("name", slow_but(["b_cav_death", "d_cav_misc", "g_fev_hmm"], INTERIOR))
def test_msm_optima_from_its_start_and_from_ours(shared, name):
    case = cases.msm_case(shared, name)
    optimum, data = case["optimum"], cases.msm_data(shared, case)
    fit = ct.fit(cases.msm_model(case), data, **OPTIONS.get(name, {}))
    assert fit.converged
    np.testing.assert_allclose(
        -2 * np.array(fit.starts), optimum["minus2loglik"], rtol=0, atol=0.01
    )
    assert fit.n_parameters == len(optimum["free_parameters"])
    errors = dict(zip(fit.names, np.sqrt(np.diag(fit.covariance)), strict=True))
    for parameter in optimum["free_parameters"]:
        found = errors[name_of(parameter, case["state_labels"])]
        assert found == pytest.approx(parameter["se"], rel=0.01)
    if "summaries" in optimum:
        stays = fit.interval(lambda model: [1 / law.rate for law in model.chain.waiting[:3]])
        np.testing.assert_allclose(stays.se, optimum["summaries"]["mean_sojourn"]["se"], rtol=1e-3)


@pytest.mark.slow
def test_weibull_hazards_with_recoveries_do_not_climb_the_error_of_a_rough_mesh(shared):
    columns = {"subject": "PTNUM", "time": "years", "value": "state"}
    data = ct.read_table(shared / "data" / "cav.csv", **columns, exact_values=4)
    edges = (1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)
    shapes = 1.33, 0.48, 0.33, 1.03, 7.0, 0.67, 0.77
    scales = 5, 230, 3.9, 2.5, 6.1, 11, 2.6
    laws = [ct.Weibull(shape=k, scale=s) for k, s in zip(shapes, scales, strict=True)]
    model = ct.Model(ct.CompetingRisks(dict(zip(edges, laws, strict=True)), states=(1, 2, 3, 4)))
    fit = ct.fit(model, data, tol=1e-4, starts=1)
    assert fit.converged
    assert ct.log_likelihood(fit.model, data) == pytest.approx(-1947.415, abs=0.01)
