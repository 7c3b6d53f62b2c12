"""Prevalence and the likelihood-ratio test, on data with exact jumps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctsmc_jax as ct
from ctsmc_jax._data.digest import digest_bytes, same_data
from ctsmc_jax._infer.readings import encode

STATES = ["well", "ill", "dead"]
RATES = [[0, 0.3, 0.1], [0, 0, 0.5], [0, 0, 0]]
MODEL = ct.Model(ct.Chain.from_generator(RATES, STATES))
TABLE = {"id": [1, 1, 1, 2, 2], "t": [0, 2, 2, 0, 1], "y": [*STATES, "well", "dead"]}


def read(columns=(), **options):
    return ct.Data.from_frame(TABLE | dict(columns), subject="id", time="t", value="y", **options)


def test_prevalence_through_a_tie_and_after_everyone_has_died():
    found = ct.prevalence(MODEL, read(all_jumps_seen=True), [0, 1.5, 2, 9])
    assert_allclose(found.observed, [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1], [0, 0, 1]])
    survivor = read({"y": ["well", "ill", "ill", "well", "dead"]}, all_jumps_seen=True)
    assert np.isnan(ct.prevalence(MODEL, survivor, [9]).observed).all()


def digest(data, states=STATES):
    model = ct.Model(ct.Chain.from_generator(RATES, states))
    return digest_bytes(data, encode(model, data), states, states).tobytes().hex()


def test_a_digest_tells_readings_and_flags_apart_but_no_order_or_coding():
    plain = {"t": [0, 2, 3, 0, 1]}
    own = digest(read(plain))
    backwards = {name: column[::-1] for name, column in (TABLE | plain).items()}
    assert same_data(own, digest(read(backwards)))
    assert same_data(own, digest(read(plain | {"y": [1, 2, 3, 1, 3]}), [1, 2, 3]))
    assert same_data(own, digest(read(plain), STATES[::-1]))
    assert same_data(own, own[:16])
    for other in (
        read(plain | {"y": [*STATES, "well", "ill"]}),
        read(plain | {"y": ["well", "dead", "dead", "well", "ill"]}),
        read(plain, exact_values="dead"),
        read(plain, watched="id=2"),
    ):
        assert not same_data(own, digest(other))


@pytest.mark.slow
def test_fits_with_other_exact_rows_are_not_compared():
    columns = {"t": [0, 2, 3, 0, 1]}
    larger = ct.fit(MODEL, read(columns, exact_values="dead"))
    with pytest.raises(ct.DataError, match="different data"):
        ct.likelihood_ratio_test(ct.fit(MODEL, read(columns), fixed="rate[ill"), larger)
