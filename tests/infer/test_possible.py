import numpy as np
import pytest
from scipy.linalg import expm

import ctsmc_jax as ct
from ctsmc_jax._infer.possible import first_impossible, require_possible

CHAIN = ct.Chain.from_generator([[0, 1], [0, 0]], states=["A", "B"])
MODEL = ct.Model(CHAIN, initial=[1, 0])


def three_subjects(**options):
    subjects = ["s1", "s1", "s2", "s2", "s2", "s3"]
    return ct.Data([0, 1, 0, 1, 2, 0], list("AAABAB"), subjects=subjects, **options)


def test_every_impossible_subject_is_named_with_its_reason():
    with pytest.raises(ct.DataError) as error:
        require_possible(MODEL, three_subjects())
    assert "subject s2, time 2.0: 'A' cannot follow 'B'" in str(error.value)
    assert "subject s3, time 0.0: the subject starts in 'B'" in str(error.value)
    assert "s1" not in str(error.value)


def test_subjects_of_weight_zero_are_excused():
    with pytest.raises(ct.DataError, match=r"^subject s3"):
        require_possible(MODEL, three_subjects(weights=[1, 1, 0, 0, 0, 1]))


@pytest.mark.parametrize(
    ("data", "end", "message"),
    [
        (ct.Data([0, 0], ["A", "B"]), "open", "no state agrees"),
        (ct.Data([0, 1], ["A", "B"], watched=[0, 1]), "open", "watched says"),
        (ct.Data([0, 1, 2], list("ABB"), exact=[0, 1, 1]), "open", "time 2.0: exact says"),
        (ct.Data([0, 1], ["A", "B"]), "exit", "'B' cannot be left"),
    ],
)
def test_each_kind_of_contradiction_has_its_own_message(data, end, message):
    with pytest.raises(ct.DataError, match=message):
        require_possible(ct.Model(CHAIN, initial=[1, 0], end=end), data)


def first_zero_of_the_forward_recursion(rates, initial, fits, exact, watched, end):
    spread = expm(rates - np.diag(rates.sum(1))) > 1e-12
    for visit, fit in enumerate(fits):
        if visit:
            initial = initial if watched[visit] else initial @ spread
            initial = initial @ rates if exact[visit] else initial
        initial = initial * fit
        if end == "exit" and visit == len(fits) - 1:
            initial = initial @ rates
        if not initial.any():
            return visit
    return -1


@pytest.mark.parametrize(("seed", "states"), [(0, 3), (1, 4), (2, 4), (3, 5), (4, 70)])
def test_agrees_with_a_forward_recursion(seed, states):
    rng = np.random.default_rng(seed)
    rates = (rng.random((states, states)) < 1.2 / states) * (1 - np.eye(states))
    rates[0, 1] = 1
    initial, end = np.r_[0.5, 0.5, np.zeros(states - 2)], ("open", "exit")[seed % 2]
    model = ct.Model(ct.Chain.from_generator(rates), ct.Given(), initial=initial, end=end)
    count, length = 60, 5
    fits = rng.random((count, length, states)) < 0.75
    exact, watched = rng.random((2, count, length)) < 0.2
    table = np.where(fits, 0, -np.inf).reshape(-1, states)
    data = ct.Data(
        np.tile(np.arange(length), count),
        table,
        subjects=np.repeat(np.arange(count), length),
        exact=exact.ravel(),
        watched=watched.ravel(),
    )
    expected = np.array(
        [
            first_zero_of_the_forward_recursion(rates, initial, *subject, end)
            for subject in zip(fits, exact, watched, strict=True)
        ]
    )
    assert (expected < 0).any() and (expected > 0).any()
    expected = np.where(expected < 0, -1, expected + length * np.arange(count))
    np.testing.assert_array_equal(first_impossible(model, data, table), expected)
