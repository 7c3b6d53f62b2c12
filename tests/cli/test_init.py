import shlex
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ctsmc_jax as ct
from ctsmc_jax._cli.arguments import parse
from ctsmc_jax._cli.draft.evidence import markov_score, pooled_pairs
from ctsmc_jax._cli.study import open_study
from ctsmc_jax._infer.possible import require_possible

from .examples import COLUMNS, TABLE


def visits(*records):
    rows = (f"{n},{t},{y}\n" for n, record in enumerate(records) for t, y in enumerate(record))
    return "id,t,y\n" + "".join(rows)


def drafted(ctsmc, table, *flags):
    ctsmc.write("visits.csv", table)
    done = ctsmc("init", "visits.csv", *COLUMNS, *flags)
    assert done.status == 0, done.err
    return tomllib.loads(done.out)


def drawn(rates, subjects, gaps):
    """A table of visits from a Markov chain, with these gaps between them."""
    rng, rows = np.random.default_rng(1), ["id,t,y"]
    generator = rates - np.diag(np.sum(rates, 1))
    for subject in range(subjects):
        time = state = 0
        for gap in (0, *rng.choice(gaps, 4)):
            chances = linalg.expm(generator * gap)[state].clip(0)
            time, state = time + gap, rng.choice(len(rates), p=chances / chances.sum())
            rows.append(f"{subject},{time},{state}")
    return "\n".join(rows)


@pytest.mark.parametrize("gaps", [[1], [0.3, 1, 2]])
@pytest.mark.parametrize("shortcut", [0, 0.2])
def test_transitions_are_chosen_by_their_evidence(ctsmc, gaps, shortcut):
    table = drawn(np.array([[0, 0.4, shortcut], [0, 0, 0.5], [0, 0, 0]]), 300, gaps)
    edges = ["0 -> 1", *["0 -> 2"] * bool(shortcut), "1 -> 2"]
    file = drafted(ctsmc, table, "--law", "gamma")
    assert file["transitions"] == dict.fromkeys(edges, "Gamma")


def test_a_sudden_end_is_left_to_other_ways_only_in_a_markov_draft(ctsmc):
    table = visits(*["AABC"] * 20, *["ABC"] * 20, "AAAC")
    for law, kept in (("Exponential", False), ("Weibull", True)):
        file = drafted(ctsmc, table, "--exact-value", "C", "--law", law)
        assert ("A -> C" in file["transitions"]) == kept


def test_where_all_jumps_are_seen_each_is_a_transition(ctsmc):
    table = visits("1234", "1234", "1234", "13")
    ctsmc.write("visits.csv", table)
    asked = ctsmc("init", "visits.csv", *COLUMNS)
    assert "--all-jumps-seen" in asked.err and "exact_values" not in asked.err
    file = drafted(ctsmc, table, "--all-jumps-seen")
    assert file["data"]["all_jumps_seen"] and "1 -> 3" in file["transitions"]


def test_the_markov_score_agrees_with_a_matrix_exponential():
    rng = np.random.default_rng(0)
    rates = rng.random((4, 4)) * (1 - np.eye(4)) * [[1], [1], [0], [0]]
    source, target, gap = rng.integers(2, size=30), rng.integers(4, size=30), rng.random(30)
    pairs = pooled_pairs(source, target, gap, target == 3)

    def total(rates):
        ends = np.where(pairs.exact[:, None], rates.T[pairs.target], np.eye(4)[pairs.target])
        spread = linalg.expm((rates - np.diag(rates.sum(1))) * pairs.gap[:, None, None])
        return pairs.count @ np.log((spread[np.arange(30), pairs.source] * ends).sum(1))

    score, way = markov_score(pairs, rates), rng.normal(size=(4, 4))
    change = total(rates * np.exp(1e-6 * way)) - total(rates * np.exp(-1e-6 * way))
    assert_allclose([score.total, (score.slope * way).sum()], [total(rates), change / 2e-6], 1e-6)


def test_two_states_at_one_time_get_advice_that_works(ctsmc):
    ctsmc.write("visits.csv", visits("AAB", "AAC", "ABB") + "0,2,C\n")
    assert "add --exact-value C" in ctsmc.refusal("init", "visits.csv", *COLUMNS)
    ctsmc("init", "visits.csv", *COLUMNS, "--exact-value", "C", "--out", "model.toml")
    study = open_study(parse(["fit", str(ctsmc.folder / "model.toml")]))
    assert np.isfinite(ct.log_likelihood(study.model, study.read_data(None)))


def test_two_passing_states_at_one_time_are_drafted_as_misread(ctsmc):
    file = drafted(ctsmc, visits("AABB", "ABAA") + "0,1,B\n")
    assert file["emission"] == {"type": "Categorical", "misread": {"A": ["B"], "B": ["A"]}}


def test_named_states_come_in_order_under_their_usual_spelling(ctsmc):
    table = visits(["well", "NA", "Ill", "dead"], ["well", "ill", "ill"], ["WELL", "dead"])
    assert drafted(ctsmc, table)["model"]["states"] == ["well", "ill", "dead"]
    ctsmc.write("visits.csv", table.replace("WELL", "well."))
    assert "are taken for two states" in ctsmc("init", "visits.csv", *COLUMNS).err


def test_a_missing_covariate_gets_a_flag_that_works(ctsmc):
    ctsmc.write("visits.csv", "id,t,y,z\n1,0,A,1\n1,1,B,\n2,0,A,\n2,1,B,1\n")
    words = ("init", "visits.csv", *COLUMNS, "--covariate", "z")
    assert "'z' is missing in 1 rows" in ctsmc(*words).err
    assert "again with" not in ctsmc(*words, "--drop-missing").err


def test_the_next_step_can_be_pasted(ctsmc):
    ctsmc.write("visits.csv", TABLE)
    (ctsmc.folder / "my $models").mkdir()
    done = ctsmc("init", "visits.csv", *COLUMNS, "--law", "exponential", "--out", "my $models/a;b")
    assert "0.69315" in ctsmc(*shlex.split(done.err.partition("run: ctsmc ")[2])).out


def test_a_measurement_rules_out_the_end(ctsmc):
    ctsmc.write("visits.csv", visits([0.5, 1.5], [0.5, 999]))
    assert "--hidden" in ctsmc.refusal("init", "visits.csv", *COLUMNS)
    text = ctsmc("init", "visits.csv", *COLUMNS, "--hidden", 2, "--exact-value", 999).out
    text = text.replace('= "Exponential"\n', '= { law = "Exponential", rate = 1 }\n')
    ctsmc.write("model.toml", text.replace('"Normal"', '"Normal"\nmean = [1, 1, 1]\nsd = 1'))
    # Both living states read alike and end at the rate 1.
    scores = ctsmc("score", "model.toml", "--per-subject").table["log_likelihood"]
    assert_allclose(scores, [stats.norm.logpdf(0.5) - 1, -1])


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (TABLE, (), "name yours with --subject, --time and --value"),
        (visits("AA", "BB"), COLUMNS, "no subject ever changes state"),
        (visits(["", ""]), COLUMNS, "no subject ever changes state"),
        (TABLE, (*COLUMNS, "--exact-value", "C"), "'C' is not among 'A', 'B'"),
        (TABLE, (*COLUMNS, "--law", "Weibul"), "did you mean 'Weibull'?"),
        (TABLE, (*COLUMNS, "--hidden", 2), "'A' is no measurement"),
        (TABLE, (*COLUMNS, "--hidden", 10**9), "2 to 50"),
    ],
)
def test_what_cannot_be_drafted_is_explained(ctsmc, table, flags, message):
    ctsmc.write("visits.csv", table)
    assert message in ctsmc.refusal("init", "visits.csv", *flags)


AWKWARD = [
    "1",
    "01",
    "2",
    "-1",
    "2.5",
    "1e3",
    "inf",
    "NA",
    "",
    "a",
    "A ",
    "a -> b",
    "->",
    "b→",
    "=1+1",
]
CELLS = st.sampled_from([*AWKWARD, 'say "a"', "a\\b", "a\nb", "#", "[x]"]) | st.text(max_size=3)


@settings(max_examples=150)
@given(st.lists(st.lists(CELLS, min_size=1, max_size=3), min_size=1, max_size=2))
def test_a_draft_of_any_table_fits_that_table(lasting, records):
    quoted = [['"' + cell.replace('"', '""') + '"' for cell in record] for record in records]
    lasting.write("visits.csv", visits(*quoted))
    done = lasting("init", "visits.csv", *COLUMNS, "--out", "model.toml", "--force")
    if done.status:
        assert done.err.startswith("ctsmc init: ")
        return
    study = open_study(parse(["fit", str(lasting.folder / "model.toml")]))
    data = study.read_data(None)
    require_possible(study.model, data)
    assert np.bincount(data.subject_index).tolist() == [len(record) for record in records]
