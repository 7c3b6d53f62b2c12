"""Event histories, against the likelihood that is a sum over their stays."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ctsmc_jax as ct

from .examples import FILES, FRAMES, content, in_form, readings

STATES = ["well", "ill", "dead"]
LAWS = {("well", "ill"): (1.5, 3.0), ("well", "dead"): (0.8, 9.0), ("ill", "dead"): (2.0, 2.0)}
EFFECT = 0.4
MODEL = ct.Model(
    ct.CompetingRisks({e: ct.Weibull(shape=k, scale=s) for e, (k, s) in LAWS.items()}, STATES),
    effects={"z": dict.fromkeys(LAWS, EFFECT)},
)
NAMES = {"subject": "id", "state": "from", "to": "to"}
LIMITS = {"start": "start", "stop": "stop"}
EVENTS = {"ill": ("t_ill", "ill"), "dead": ("t_dead", "dead")}
SUBJECT = st.tuples(
    st.booleans(), st.booleans(), st.integers(1, 5), st.integers(0, 5), st.integers(0, 2)
)


def table(rows, titles="id from to start stop z"):
    return dict(zip(titles.split(), map(list, zip(*rows, strict=True)), strict=True))


def by_stays(stays):
    """Rows of (state, next state, age at the start, age at the stop, z)."""
    total = 0.0
    for state, to, young, old, z in stays:
        for (x, y), (shape, scale) in LAWS.items():
            ratio = np.exp(EFFECT * z) * (x == state)
            total -= ratio * ((old / scale) ** shape - (young / scale) ** shape)
            if (x, y) == (state, to):
                total += np.log(ratio * shape / scale * (old / scale) ** (shape - 1))
    return total


def shapes(subjects):
    """The same histories as stays, mstate's rows, a row a subject, and a row a jump."""
    stays, wide = [], []
    for name, (ill, dies, first, second, z) in enumerate(subjects):
        end, last = first + second * ill, "dead" if dies else None
        stays.append((name, "well", "ill" if ill else last, 0, first, z))
        stays += [(name, "ill", last, first, end, z)] * ill
        wide.append((name, first, int(ill), end, int(dies), z))
    at_risk = [
        (name, state, y, start, stop, z, int(y == to))
        for name, state, to, start, stop, z in stays
        for x, y in LAWS
        if x == state
    ]
    long = []
    for name, state, to, start, stop, z in stays:
        long += [(name, 0, state, z)] * (start == 0) + [(name, stop, to or state, z)]
    return stays, at_risk, wide, long


def read_each(subjects, **options):
    stays, at_risk, wide, long = shapes(subjects)
    options |= {"covariates": ["z"], "states": STATES}
    lengths = table(stays) | {"length": [stop - start for *_, start, stop, _ in stays]}
    risks = table(at_risk, "id from to start stop z status")
    risks["length"] = np.subtract(risks["stop"], risks["start"])
    wide = table(wide, "id t_ill ill t_dead dead z")
    return [
        ct.Data.from_stays(lengths, **NAMES | LIMITS | options),
        ct.Data.from_stays(lengths, **NAMES | options, duration="length"),
        ct.Data.from_stays(lengths, **NAMES | options, start="start", duration="length"),
        ct.Data.from_stays(risks, **NAMES | LIMITS | options, status="status"),
        ct.Data.from_stays(risks, **NAMES | options, duration="length", status="status"),
        ct.Data.from_events(wide, subject="id", first="well", events=EVENTS, **options),
        ct.Data.from_frame(
            table(long, "id t y z"),
            subject="id",
            time="t",
            value="y",
            all_jumps_seen=True,
            **options,
        ),
    ]


@settings(max_examples=10)
@given(st.lists(SUBJECT, min_size=1, max_size=4))
def test_a_history_has_one_likelihood_in_every_shape(subjects):
    expected = by_stays(
        (state, to, 0, (stop - start) or 0.5 * bool(to), z)
        for _, state, to, start, stop, z in shapes(subjects)[0]
    )
    for data in read_each(subjects, min_stay=0.5):
        assert_allclose(ct.log_likelihood(MODEL, data), expected, atol=1e-5)


@pytest.mark.parametrize("form", [*FILES, *FRAMES])
def test_stays_in_any_order_and_form_with_dates(tmp_path, form):
    def day(count):
        return datetime.date(2024, 1, 1) + datetime.timedelta(count)

    rows = [(1, "ill", "dead", day(7), day(7), 2.0), (1, "well", "ill", day(0), day(7), 1.0)]
    columns = table(rows, "id state next start stop z")
    options = {"subject": "id", "state": "state", "to": "next", "covariates": "z"} | LIMITS
    data = ct.Data.from_stays(
        in_form(form, columns, tmp_path), **options, time_unit="weeks", min_stay=0.25
    )
    assert (data.times.tolist(), readings(data)) == ([0, 1, 1.25], STATES)
    assert data.visits.covariates["z"].tolist() == [1, 2, 2]


def test_both_columns_of_dates_have_one_order_of_day_and_month():
    columns = table([(1, "well", "ill", "01/02/2024", "13/02/2024", 0)])
    assert ct.Data.from_stays(columns, **NAMES | LIMITS).times.tolist() == [0, 12]


def test_a_censored_row_that_is_continued_is_a_change_of_covariates():
    rows = [(1, "well", None, 0, 1, 0), (1, "well", "well", 1, 2, 2), (1, "well", "ill", 2, 4, 1)]
    data = ct.Data.from_stays(table(rows), **NAMES | LIMITS, covariates="z")
    expected = by_stays((state, to, *rest) for _, state, to, *rest in rows)
    assert_allclose(ct.log_likelihood(MODEL, data), expected, atol=1e-5)


def test_drop_missing_leaves_out_only_the_time_that_lacks_a_covariate():
    rows = [(1, "well", None, 0, 1, 1), (1, "well", None, 1, 2, None), (1, "well", "ill", 2, 3, 2)]
    rows += [(1, "ill", "dead", 3, 5, None), (2, "well", "ill", 0, 2, None)]
    rows += [(2, "ill", "dead", 2, 3, 1), (3, "well", None, 0, 2, None)]
    options = NAMES | LIMITS | {"covariates": "z"}
    with pytest.raises(ct.DataError, match=r"4 such rows.*drop_missing=True"):
        ct.log_likelihood(MODEL, ct.Data.from_stays(table(rows), **options))
    with pytest.warns(UserWarning, match="left out 4 of the 7 rows"):
        data = ct.Data.from_stays(table(rows), **options, drop_missing=True)
    kept = [("well", None, 0, 1, 1), ("well", "ill", 2, 3, 2), ("ill", "dead", 0, 1, 1)]
    assert data.labels.subjects.tolist() == [1, 1, 2]
    assert_allclose(ct.log_likelihood(MODEL, data), by_stays(kept), atol=1e-5)


def test_tied_events_come_in_the_order_given_and_follow_up_ends_at_the_last_time():
    wide = table([(1, 2, 1, 2, 1), (2, 3, 0, 5, 0), (3, None, 0, 1, 1)], "id t_ill ill t_dead dead")
    data = ct.Data.from_events(wide, subject="id", first="well", events=EVENTS)
    assert data.times.tolist() == [0, 2, 2, 0, 5, 0, 1]
    assert readings(data) == [*STATES, "well", "well", "well", "dead"]


def test_min_stay_moves_each_tied_jump_past_the_one_before():
    def times(rows, min_stay):
        options = {"time": "t", "value": "y", "all_jumps_seen": True, "min_stay": min_stay}
        return ct.Data.from_frame(table(rows, "t y"), **options).times.tolist()

    rows = [(0, "A"), (0, "B"), (2, "A"), (2, "B"), (2, "B"), (2, "A"), (3, "B"), (3, "B")]
    assert times(rows, 0.25) == [0, 0.25, 2, 2.25, 2.25, 2.5, 3, 3]
    assert times(rows, 0.5) == [0, 0.5, 2, 2.5, 2.5, 3, 3.5, 3.5]
    with pytest.raises(ct.DataError, match=r"row 6.*give a smaller min_stay"):
        times(rows, 0.75)


FIRST = (1, "well", "ill", 0, 2, 0)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([FIRST, (1, "ill", None, 3, 4, 0)], {}, r"row 1.*begins after the one before \(row 0\)"),
        ([FIRST, (1, "ill", None, 1, 4, 0)], {}, "begins before the one before"),
        ([FIRST, (1, "well", None, 2, 4, 0)], {}, "leaves the subject in 'ill'"),
        ([FIRST, (1, "well", "dead", 0, 2, 0)], {}, "name the column status="),
        ([(1, "well", "ill", 2, 1, 0)], {}, "ends before its 'start'"),
        ([(1, None, "ill", 0, 1, 0)], {}, "state is missing"),
        ([(1, "well", "il", 0, 1, 0)], {"states": STATES}, "did you mean 'ill'"),
        ([(1, "well", "ill", 0, "2024-01-01", 0)], {}, "differ in kind"),
        ([(1, "well", y, 0, 2, 1) for y in STATES[1:]], {"status": "z"}, "more than one"),
        ([FIRST, (1, "well", "dead", 0, 2, 1)], {"status": "z", "covariates": "z"}, "differs"),
        ([FIRST], {"stop": None}, "start= and stop=, or else with duration="),
        ([FIRST], {"exact_values": "dead"}, "leave it out"),
    ],
)
def test_faulty_stays_are_named(rows, options, message):
    with pytest.raises(ct.DataError, match=message):
        ct.Data.from_stays(table(rows), **NAMES | LIMITS | options)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, 1, 0, 1, 0)] * 2, {}, "row 1.*second row"),
        ([(1, None, 1, 2, 0)], {}, "'t_ill': the time is missing"),
        ([(1, -1, 1, 2, 0)], {}, "no length of time"),
        ([(1, 1, 2, 2, 0)], {}, "2 is not a flag"),
        ([(1, "2024-01-01", 1, 2, 0)], {}, "is a date"),
        ([(1, 1, 1, 2, 0)], {"first": "wel", "states": STATES}, "did you mean 'well'"),
        ([(1, 1, 1, 2, 0)], {"events": {"ill": "t_ill"}}, "column of times, column of flags"),
    ],
)
def test_faulty_events_are_named(rows, options, message):
    options = {"subject": "id", "first": "well", "events": EVENTS} | options
    with pytest.raises(ct.DataError, match=message):
        ct.Data.from_events(table(rows, "id t_ill ill t_dead dead"), **options)


def test_a_state_spelled_as_text_and_as_a_number_is_one():
    mixed = pd.DataFrame({"id": 1, "from": ["1", "2"], "to": [2.0, np.nan], "length": [1, 2]})
    data, plain = (
        ct.Data.from_stays(frame, **NAMES, duration="length")
        for frame in (mixed, mixed.assign(to=["2", "2"]))
    )
    assert content(data) == content(plain) and data.visits.exact.tolist() == [False, True, False]


REAL = {
    "prothr": (
        "prothr.csv",
        {"state": "from", "to": "to", "start": "Tstart", "stop": "Tstop", "status": "status"}
        | {"covariates": ["treat"], "min_stay": 0.5},
    ),
    "asthma_competing_risks": (
        "asthma.csv",
        {"state": "state.h", "to": "state.j", "duration": "time", "covariates": ["BMI"]},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", REAL)
def test_real_histories_reach_the_reference_fits(shared, case):
    reference = json.loads((shared / "cases" / "histories.json").read_text())[case]
    file, options = REAL[case]
    data = ct.Data.from_stays(shared / "data" / file, subject="id", **options)
    counts = ct.transition_counts(data).stack()
    edges = [(x, y) for (x, y), count in counts.items() if count and x != y]
    laws = dict.fromkeys(edges, ct.Weibull(shape=1, scale=data.times.mean()))
    fit = ct.fit(ct.Model(ct.CompetingRisks(laws, [1, 2, 3]), effects=options["covariates"]), data)
    assert_allclose(fit.log_likelihood, reference["loglik"], atol=0.01, rtol=0)
    errors = {k: each["se"] for k, each in reference["parameters"].items() if "se" in each}
    found = dict(zip(fit.names, fit.to_frame()["se"], strict=True))
    assert_allclose([found[name] for name in errors], list(errors.values()), rtol=0.01)


@pytest.mark.slow
def test_asthma_with_the_destination_drawn_first(shared):
    cases = json.loads((shared / "cases" / "histories.json").read_text())
    reference, jump, waiting = cases["asthma_sojourn_no_covariates"], np.zeros((3, 3)), {}
    for state in (1, 2, 3):
        own, others = reference[str(state)], [y for y in (1, 2, 3) if y != state]
        jump[state - 1, np.subtract(others, 1)] = own["p_first"], 1 - own["p_first"]
        laws = zip(others, own["shapes"], own["scales"], strict=True)
        waiting[state] = {y: ct.Weibull(shape=shape, scale=scale) for y, shape, scale in laws}
    file, options = REAL["asthma_competing_risks"]
    data = ct.Data.from_stays(shared / "data" / file, subject="id", **options)
    found = ct.log_likelihood(ct.Model(ct.Chain(jump, waiting, [1, 2, 3])), data)
    assert_allclose(found, reference["loglik"], atol=0.001, rtol=0)
