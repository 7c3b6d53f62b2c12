import json
import tomllib
import unicodedata

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctsmc_jax as ct
from ctsmc_jax._cli.arguments import parse
from ctsmc_jax._cli.console import UsageError
from ctsmc_jax._cli.study import open_study
from ctsmc_jax._infer.readings import check
from ctsmc_jax._model.family import replace

from .examples import MODEL, TABLE, prepared

FULL = """\
[data]
file = "visits.csv"
subject = "id"
time = "t"
value = ["y", "t"]
censored = { 99 = ["A", "B"] }

[model]
states = ["A", "B", "décès"]
initial = { A = 0.75, B = 0.25 }
start = "equilibrium"

[stays]
A = { law = "Gamma", shape = 2, scale = 0.5, to = { B = 0.5, "décès" = 0.5 } }
B = { law = "Mixture", laws = [{ law = "Exponential", rate = 3 }], weights = [1], to = "A" }

[[emission]]
type = "Categorical"
misread = { A = { B = 0.125 } }

[[emission]]
type = "Normal"
mean = { B = 2, A = 1, "décès" = 0 }
sd = 1

[covariates]
id = { "B -> A" = -1 }

[fit]
fixed = "shape"
"""
SPELLINGS = {
    "clean": FULL,
    "Notepad": FULL.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": FULL.replace("\n", "\r\n").encode("utf-16"),
    "old Mac": unicodedata.normalize("NFD", FULL.replace("\n", "\r")),
    "web page": "```toml\n" + FULL.replace(" = ", "\u00a0= ").replace("->", "→") + "```\n",
    "capitals": FULL.replace("[model]", "[Model]").replace("law =", "LAW =").replace("Gam", "gam"),
}


def opened(ctsmc, content):
    prepared(ctsmc, content)
    return open_study(parse(["fit", str(ctsmc.folder / "model.toml")]))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_model_that_python_builds(ctsmc, spelling):
    stays = [ct.Gamma(shape=2, scale=0.5), ct.Mixture(weights=[1], laws=[ct.Exponential(rate=3)])]
    misread = ct.Categorical(probs=[[0.875, 0.125, 0], [0, 1, 0], [0, 0, 1]])
    expected = ct.Model(
        ct.Chain([[0, 0.5, 0.5], [1, 0, 0], [0, 0, 0]], [*stays, None], ["A", "B", "décès"]),
        ct.Independent(misread, ct.Normal(mean=[1, 2, 0], sd=1)),
        initial=[0.75, 0.25, 0],
        start="equilibrium",
        effects={"id": {("B", "A"): -1}},
    )
    study = opened(ctsmc, SPELLINGS[spelling])
    assert eqx.tree_equal(replace(study.complete_model(), limits=()), expected)
    assert study.model.limits == (("id", ((1, 0),)),) and study.fit_options["fixed"] == ["shape"]


def test_a_mixtures_parts_start_apart(ctsmc):
    law = '"Mixture", laws = ["Exponential", "Exponential"]'
    study = opened(ctsmc, MODEL.replace('"Exponential", rate = 1', law))
    first, second = study.model.chain.laws["A", "B"].laws
    assert first.rate != second.rate and len(study.unset) == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (MODEL, "", "the file is empty"),
        ("[transitions]", "[transition]", "did you mean 'transitions'?"),
        ("subject", "subjet", "did you mean 'subject'?"),
        ("rate", "rates", "did you mean 'rate'?"),
        ("Exponential", "Exponentiel", "did you mean 'Exponential'?"),
        ("A -> B", "A -> C", "the states are 'A', 'B'"),
        ("A -> B", "A to B", '"from -> to"'),
        ('"A -> B"', "A -> B", "put a transition in quotes"),
        ('"id"', "“id”", "straight quotes"),
        ("visits.csv", r"C:\Users\visits.csv", "write a path with /"),
        ("visits.csv", r"data\table.csv", "write a path with /"),
        ("rate = 1", "rate = 0,5", "decimal point"),
        ("rate = 1", 'rate = "1"', "without quotes"),
        ("rate = 1", "rate = -1", '"A -> B": '),
        (", rate = 1 }", ' }\n[fit]\nfixed = "rate"', "gives no value"),
        ('["A", "B"]', json.dumps(list(range(1025))), "1 to 1024 states"),
        ('["A", "B"]', "[" * 100_000, "nested over 16 deep"),
        ("file", "a." * 100_000 + "file", "nested over 16 deep"),
        ("[data]", "#" * 2**22, "4,194,304 bytes"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_named_with_its_remedy(ctsmc, old, new, message):
    error = prepared(ctsmc, MODEL.replace(old, new)).refusal("score", "model.toml")
    assert error.startswith("ctsmc score: model.toml: ") and message in error


def inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{inline(key)} = {inline(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def tables_in(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [value] * isinstance(value, dict) + [t for each in inner for t in tables_in(each)]


NAMES = (
    "A B law laws to type levels probs rate generator initial end tied starts fit_initial known "
    "weights allowed missing encoding delimiter no_reading exact_values time_unit A->B"
)
KEYS = st.sampled_from(NAMES.split())
WORDS = st.sampled_from(
    ["", "\0", "A", "B", "y", "all", "stationary", "exit", "Poisson", "PhaseType", "Lomax", "A->B"]
)
NUMBERS = st.sampled_from([0, 1, -1, 0.5, 10**30, 10**400, 1e-320, np.inf, np.nan, True])
VALUES = st.recursive(
    WORDS | NUMBERS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=400)
@given(st.sampled_from([MODEL, FULL]), st.randoms(), KEYS, VALUES)
@pytest.mark.filterwarnings("ignore:censored has")
def test_any_changed_entry_is_read_or_refused_clearly(lasting, text, random, key, value):
    file = tomllib.loads(text)
    table = random.choice(tables_in(file))
    table[random.choice([key, *table])] = value
    try:
        study = opened(lasting, "\n".join(f"{inline(k)} = {inline(v)}" for k, v in file.items()))
        check(study.model, study.read_data(None))
    except (ct.ModelError, ct.DataError, UsageError) as error:
        assert str(error)


@settings(max_examples=100)
@given(st.booleans(), st.floats(0, 1), st.integers(0, 3), st.binary(max_size=2))
def test_no_damage_to_either_file_ends_in_a_traceback(lasting, to_table, where, lost, damage):
    content = (TABLE if to_table else MODEL).encode()
    cut = int(where * len(content))
    name = "visits.csv" if to_table else "model.toml"
    prepared(lasting).write(name, content[:cut] + damage + content[cut + lost :])
    done = lasting("score", "model.toml")
    assert "ctsmc score: " in done.err if done.status else done.table["log_likelihood"][0] <= 0
