import shlex
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from ctsmc_jax._cli.arguments import parse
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


def test_a_rare_change_that_has_another_way_is_left_out(ctsmc):
    file = drafted(ctsmc, visits("1234", "1234", "13", "14", "21"), "--law", "gamma")
    assert file["model"] == {"states": [1, 2, 3, 4]}
    edges = ("1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "3 -> 4")
    assert file["transitions"] == dict.fromkeys(edges, "Gamma")


def test_named_states_come_in_order_under_their_usual_spelling(ctsmc):
    table = visits(["well", "NA", "Ill", "dead"], ["well", "ill", "ill"], ["WELL", "dead"])
    assert drafted(ctsmc, table)["model"]["states"] == ["well", "ill", "dead"]
    ctsmc.write("visits.csv", table.replace("WELL", "well."))
    assert "are taken for two states" in ctsmc("init", "visits.csv", *COLUMNS).err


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
