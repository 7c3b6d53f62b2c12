import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax._infer.matching.pair import matched
from ctsmc_jax._infer.readings import check, encode, row_log_likelihoods, visit_log_likelihoods

PROBS = np.array([[0.9, 0.1], [0.2, 0.8]])
NORMAL = ct.Normal(mean=[0, 1], sd=[1, 2])


def model(emission, states=("A", "B"), **options):
    return ct.Model(ct.Chain.from_generator([[0, 1], [1, 0]], states=states), emission, **options)


def rows(model, data):
    return row_log_likelihoods(model, encode(model, data), data.allowed)


class Root(ct.Emission):
    """Its gradient is infinite at the readings 0 and 1, the usual stand-ins for a missing one."""

    shift: jax.Array

    def log_prob(self, value):
        return jnp.sqrt(self.shift * jnp.sum(value * (value - 1)))


def test_tied_rows_multiply_and_missing_ones_count_for_nothing():
    data = ct.Data([1, 0, 0, 0], [None, "a", "b", pd.NA])
    table = visit_log_likelihoods(model(ct.Categorical(probs=PROBS, levels=["a", "b"])), data)
    np.testing.assert_allclose(np.exp(table), [[0.09, 0.16], [1, 1]])


@pytest.mark.parametrize("value", [-1, 2, 99, 0.5, "c"])
def test_a_value_that_is_no_level_is_named(value):
    data = ct.Data([0, 2], [0, value], subjects=[17, 17])
    with pytest.raises(ct.DataError, match=rf"subject 17, time 2.0.*{value}.*levels 0, 1"):
        check(model(ct.Categorical(probs=PROBS, levels=[0, 1])), data)


@pytest.mark.parametrize("states", [(1, 2), ("1", "2")])
@pytest.mark.parametrize("values", [[2, 1], [2.0, 1.0], ["2", "1.0"], [2, "1"]])
def test_spellings_of_a_number_are_one_label(states, values):
    assert encode(model(ct.Observed(), states), ct.Data([0, 1], values)).tolist() == [1, 0]


def test_labels_that_spell_the_same_number_stay_apart():
    close = model(ct.Observed(), ("1.1", "1.10"))
    assert encode(close, ct.Data([0, 1], ["1.10", "1.1"])).tolist() == [1, 0]
    with pytest.raises(ct.DataError, match="not one of the states"):
        check(close, ct.Data([0], [1.1]))


def test_letter_case_matters_in_arrays():
    with pytest.raises(ct.DataError, match="did you mean 'A'"):
        check(model(ct.Observed()), ct.Data([0], ["a"]))


def test_a_traced_value_that_is_no_level_is_impossible():
    coded = model(ct.Categorical(probs=PROBS), (5, 7))
    table = jax.jit(lambda values: rows(coded, ct.Data([0, 1, 2], values)))(
        np.array([7, 6, np.nan])
    )
    np.testing.assert_allclose(np.exp(table), [[0.1, 0.8], [0, 0], [1, 1]])


def test_text_passes_through_plain_jit():
    table = jax.jit(rows)(model(ct.Observed()), ct.Data([0, 1, 2], ["B", None, "B"]))
    assert np.exp(table).tolist() == [[0, 1], [1, 1], [0, 1]]


def test_the_parts_of_a_reading_are_missing_separately():
    parts = ct.Independent(
        NORMAL, ct.Categorical(probs=PROBS, levels=["a", "b"]), ct.Poisson(rate=[1, 3])
    )
    data = ct.Data([0, 1, 2], [[0.3, "b", None], [np.nan, None, 2], [None, None, None]])
    expected = [
        stats.norm.logpdf(0.3, [0, 1], [1, 2]) + np.log(PROBS[:, 1]),
        stats.poisson.logpmf(2, [1, 3]),
        [0, 0],
    ]
    np.testing.assert_allclose(visit_log_likelihoods(model(parts), data), expected)


def test_given_keeps_minus_infinity_and_passes_gradients():
    given = model(ct.Given())
    data = ct.Data([0, 1, 2], [[-1, -np.inf], [np.nan, np.nan], [0, -2]])
    gradient = eqx.filter_grad(lambda data: jnp.exp(rows(given, data)).sum())(data).values
    np.testing.assert_allclose(gradient, np.exp([[-1, -np.inf], [-np.inf, -np.inf], [0, -2]]))


def test_a_missing_row_leaves_the_gradient_of_a_users_emission_finite():
    data = ct.Data([0, 1], np.array([np.nan, 2.0])[:, None, None] * np.ones((2, 2, 2)))
    total = jax.jit(jax.grad(lambda shift: rows(model(Root(shift)), data).sum()))
    np.testing.assert_allclose(total(np.array([2.0, 8.0])), [1, 0.5])


@pytest.mark.parametrize(
    ("emission", "values", "message"),
    [
        (NORMAL, [0, "high"], "time 1.0: the value 'high' is not a number"),
        (NORMAL, [0, np.inf], "time 1.0.*finite"),
        (NORMAL, [[0, 1], [1, 2]], "use Independent"),
        (ct.Poisson(rate=[1, 2]), [0, 1.5], "time 1.0.*whole number"),
        (ct.Poisson(rate=[1, 2]), [0, -1], "time 1.0.*whole number"),
        (ct.Given(), [0, 1], "for each state"),
        (ct.Given(), [[0, 1], [0, np.nan]], "time 1.0.*NaN for all"),
        (ct.Given(), [[0, 1], [0, np.inf]], "time 1.0.*not inf"),
        (ct.Independent(NORMAL, NORMAL), [0, 1], "each of its parts"),
    ],
)
def test_values_that_the_emission_cannot_take_are_refused(emission, values, message):
    with pytest.raises(ct.DataError, match=message):
        check(model(emission), ct.Data([0, 1], values))


def test_allowed_needs_a_column_for_each_state():
    with pytest.raises(ct.DataError, match="3 columns"):
        check(model(NORMAL), ct.Data([0], [0], allowed=[[1, 1, 0]]))


def test_a_covariate_may_be_missing_only_where_it_is_never_used():
    def data(z):
        return ct.Data([0, 1], [0, 0], covariates={"z": z})

    matched(model(NORMAL, effects=["z"]), data([1, None]))
    with pytest.raises(ct.DataError, match=r"time 1\.0: the covariate 'z' is missing"):
        matched(model(NORMAL, effects=["z"], end="exit"), data([1, None]))
    with pytest.raises(ct.DataError, match=r"time 0\.0: the covariate 'z' is missing"):
        matched(model(NORMAL, effects=["z"]), data([None, 1]))
    with pytest.raises(ct.DataError, match="'age', but the data have only 'z'"):
        matched(model(NORMAL, effects=["age"]), data([1, 1]))
