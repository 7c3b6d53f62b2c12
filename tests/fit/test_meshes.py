"""The meshes that a search gets on its way."""

import pytest

import ctsmc_jax as ct
from ctsmc_jax._fit.meshes import Meshes
from tests.infer.examples import TIMES, VALUES, short_record, three_states
from tests.oracles.phases import solve_model


def paced(unit):
    return three_states([ct.Gamma(shape=shape, scale=unit / shape) for shape in (2, 3, 4)])


def test_an_audit_replaces_a_mesh_that_would_lead_a_search_astray():
    data, slow, quick = short_record(), paced(20), paced(0.05)
    meshes = Meshes(slow, data, None, 1e-6)
    rough = meshes.rough(slow, keep=False, thrifty=False)
    exact = solve_model(quick, TIMES, VALUES).log_likelihood
    sound = meshes.sound(quick)
    assert sound is not rough
    assert abs(ct.log_likelihood(quick, data, sound) - exact) < 0.25
    assert meshes.sound(quick) is sound


def test_a_start_that_is_far_behind_gets_no_enormous_mesh():
    data, quick = short_record(), paced(1e-5)
    meshes = Meshes(paced(1), data, None, 1e-6)
    modest = meshes.rough(paced(1), keep=False, thrifty=True)
    with pytest.raises(ct.AccuracyError, match="far behind"):
        meshes.rough(quick, keep=False, thrifty=True)
    assert meshes.current is modest
