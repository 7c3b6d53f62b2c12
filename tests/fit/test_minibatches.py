import jax
import numpy as np
import pytest

import ctsmc_jax as ct

from .examples import TRUTH

MODEL = ct.Model(
    ct.Chain([[0, 1], [1, 0]], [ct.Weibull(shape=1.5, scale=1), ct.Weibull(shape=2, scale=2)]),
    TRUTH.emission,
    initial=[0.5, 0.5],
    effects={"dose": {(0, 1): 0.4}},
)


def uneven_data():
    """Shuffled rows with ties, weights, exact rows, and no covariate at a subject's last row."""
    random = np.random.default_rng(0)
    subjects = np.arange(47).repeat(random.integers(3, 14, 47))
    gaps = random.uniform(0.1, 1, len(subjects))
    first, last = (np.diff(subjects, **{end: -1}) != 0 for end in ("prepend", "append"))
    columns = {
        "times": (gaps * (first | last | (random.random(len(gaps)) > 0.1))).cumsum(),
        "values": random.normal(1, 1, len(gaps)),
        "subjects": subjects,
        "exact": random.random(len(gaps)) < 0.1,
        "weights": 1.0 + subjects % 3,
    }
    order = random.permutation(len(gaps))
    dose = np.where(last, np.nan, random.normal(size=len(gaps)))[order]
    return ct.Data(**{k: v[order] for k, v in columns.items()}, covariates={"dose": dose})


@pytest.mark.slow
def test_an_epoch_averages_to_the_whole_and_compiles_once():
    data, traces = uneven_data(), []
    mesh = ct.make_mesh(MODEL, data, tol=1e-5)

    @jax.jit
    def score(model, batch, mesh):
        traces.append(batch.n_subjects)
        return ct.log_likelihood(model, batch, mesh)

    batches = ct.minibatches(jax.random.key(0), MODEL, data, 12, mesh, epochs=3)
    epochs = np.reshape([score(MODEL, *batch) for batch in batches], (3, 4))
    assert traces == [12]
    assert len(np.unique(epochs.round(3))) == 12
    whole = float(ct.log_likelihood(MODEL, data, mesh))
    np.testing.assert_allclose(epochs.mean(1), whole, rtol=0, atol=1e-5 * len(data.times))


def test_bad_sizes_and_meshes_are_explained(data):
    key = jax.random.key(0)
    with pytest.raises(ct.ModelError, match="whole number"):
        ct.minibatches(key, TRUTH, data, 0)
    with pytest.raises(ct.ModelError, match="make_mesh"):
        ct.minibatches(key, TRUTH, data, 4, ct.Mesh.uniform(data, 1))
