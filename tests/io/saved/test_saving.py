"""Saved models and fits come back bit for bit, and damaged files are refused with a reason."""

import dataclasses
import json
import os
import stat
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctsmc_jax as ct
from ctsmc_jax._atomic import atomic_path
from ctsmc_jax._io.saved import json_text

FIXTURES = Path(__file__).parents[2] / "fixtures"


def every_part():
    laws = [ct.LogNormal(mu=-0.0, sigma=1 / 3), ct.Gompertz(shape=0.1, rate=2)]
    waiting = [
        {"1": ct.Gamma(shape=np.pi, scale=1e-300), "décès": ct.Weibull(shape=2, scale=0.1)},
        ct.Mixture(weights=[0.1, 0.9], laws=laws),
        ct.PhaseType(initial=[1, 0], generator=[[-2, 1], [0, -1 / 7]]),
        None,
    ]
    jump = [[0, 1 / 3, 0, 2 / 3], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 0]]
    emission = ct.Independent(
        ct.Observed(),
        ct.Categorical(probs=[[0.2, 0.3, 0.5]] * 4, levels=["no", 1, 2.5]),
        ct.Normal(mean=[0, 1, 2, 3], sd=0.7),
        ct.Poisson(rate=[0, 1, 2, 3]),
    )
    return ct.Model(
        ct.Chain(jump, waiting, states=[1, "1", "=1+1", "décès"]),
        emission,
        initial=[0.25, 0.75, 0, 0],
        start="equilibrium",
        end="exit",
        effects={"age": {(1, "décès"): -0.3}},
    )


def racing(law=None, emission=None, states=("a", "b")):
    first, second = states
    laws = {
        (first, second): law or ct.Lomax(shape=2, scale=3),
        (second, first): ct.LogLogistic(shape=2, scale=3),
    }
    return ct.Model(ct.CompetingRisks(laws, states), emission or ct.Given(), initial="stationary")


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


def saved_and_loaded(folder, thing, **options):
    ct.save(folder / "saved.json", thing)
    return ct.load(folder / "saved.json", **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("saving")


def test_models_come_back_bit_for_bit(folder):
    for model in every_part(), racing():
        assert_identical(saved_and_loaded(folder, model), model)
    with jax.enable_x64(False):
        assert_identical(saved_and_loaded(folder, racing()), racing())


@given(
    st.floats(5e-324, allow_infinity=False),
    st.lists(st.text(st.characters()) | st.integers(), min_size=2, max_size=2, unique=True),
)
def test_any_number_and_any_labels(folder, rate, states):
    model = racing(ct.Exponential(rate=rate), states=states)
    assert_identical(saved_and_loaded(folder, model), model)


def test_a_model_in_format_1_stays_readable():
    assert_identical(ct.load(FIXTURES / "model-v1.json"), every_part())


def test_a_fit_in_format_1_stays_readable():
    """The fixture fits a rate to four subjects, of whom two have jumped by time 1."""
    fit = ct.load(FIXTURES / "fit-v1.json")
    assert fit.converged and fit.model.chain.states == ("A", "B")
    assert fit.model.chain.waiting[0].rate == pytest.approx(np.log(2), rel=1e-6)
    assert fit.aic == pytest.approx(2 + 8 * np.log(2))
    np.testing.assert_allclose(fit.covariance, [[1 / (4 * np.log(2) ** 2)]], rtol=1e-4)
    assert fit.names[0] in fit.summary()


def test_a_fit_comes_back_bit_for_bit_in_strict_json(folder):
    starts = (-np.inf, np.inf, np.nan, -np.nan, -0.0, 0.1)
    fit = ct.load(FIXTURES / "fit-v1.json")
    fit = dataclasses.replace(fit, starts=starts, _sandwich=np.array([[np.nan]]))
    loaded = saved_and_loaded(folder, fit)
    for field in dataclasses.fields(fit):
        assert_identical(getattr(loaded, field.name), getattr(fit, field.name))
    json.loads((folder / "saved.json").read_bytes(), parse_constant=pytest.fail)


class Weibull(ct.Waiting):
    """Shares a built-in's name, and has a constructor that does not take its fields."""

    log_rate: jax.Array
    inner: ct.Waiting
    counts: np.ndarray
    notes: tuple = eqx.field(static=True)
    extra: dict

    def __init__(self, rate):
        self.log_rate, self.inner = np.log(rate), ct.Exponential(rate=1)
        self.counts, self.notes = np.arange(3), ("a", 1, None, np.inf)
        self.extra = {(1, 2): [True, np.zeros((0, 2))]}

    def log_survival(self, age):
        return np.exp(self.log_rate) * self.inner.log_survival(age)


def test_a_users_class_must_be_passed(folder):
    model = racing(Weibull(0.3))
    assert_identical(saved_and_loaded(folder, model, classes=[Weibull]), model)
    with pytest.raises(ct.ModelError, match=r"classes=\[Weibull\]"):
        ct.load(folder / "saved.json")
    with pytest.raises(ct.ModelError, match="unknown key 'log_rate'"):
        ct.load(folder / "saved.json", classes=[ct.Weibull])


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Network(ct.Emission):
        activation: object

        def log_prob(self, value):
            return self.activation(value)

    deep = ct.Exponential(rate=1)
    for _ in range(40):
        deep = ct.Mixture(weights=[1], laws=[deep])
    for thing, message in [
        (racing().chain, "a Model or a Fit"),
        (jax.tree.map(np.negative, racing()), "shape must be positive"),
        (racing(emission=Network(lambda x: x)), "Network's activation holds a function"),
        (racing(deep), "nested more than 64"),
    ]:
        with pytest.raises(ct.ModelError, match=message):
            ct.save(tmp_path / "model.json", thing)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_windows_editors_save_them(folder, encoding):
    text = (FIXTURES / "model-v1.json").read_text("utf-8").replace("\n", "\r\n")
    (folder / "edited.json").write_bytes(text.encode(encoding))
    assert_identical(ct.load(folder / "edited.json"), every_part())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:300], "cut off"),
        (lambda text: b"", "cut off"),
        (lambda text: b"[1]", "not a file that save wrote"),
        (lambda text: text.decode().encode("cp1252"), "UTF-8"),
        (lambda text: text.replace(b'"version": 1', b'"version": 3, "new": 0'), "upgrade"),
        (lambda text: text.replace(b'"sigma"', b'"mu"'), "'mu' twice"),
        (lambda text: text.replace(b'"sigma"', b'"sd"'), "unknown key 'sd'"),
        (lambda text: text.replace(b'"sd": 0.7', b'"sd": -0.7'), r"parts\[2\].*-0.7"),
        (lambda text: text.replace(b'"sd": 0.7', b'"sd": true'), "must hold numbers"),
        (lambda text: text.replace(b'"Gamma"', b'"os.system"'), "the types are"),
        (lambda text: b"[" * 100_000, "nested more than"),
        (lambda text: b"[" + b"[]," * 2**20, "past the limit"),
        (lambda text: b"9" * 5000, "thousands of digits"),
    ],
)
def test_damaged_files_are_refused(folder, change, message):
    (folder / "damaged.json").write_bytes(change((FIXTURES / "model-v1.json").read_bytes()))
    with pytest.raises(ct.ModelError, match=f"damaged.json.*{message}"):
        ct.load(folder / "damaged.json")


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(json_text.MAX_FILE_BYTES + 1)
    with pytest.raises(ct.ModelError, match="256 MiB"):
        ct.load(tmp_path / "huge.json")


def places(value):
    keys = value if isinstance(value, dict) else range(len(value)) if type(value) is list else ()
    for key in keys:
        yield value, key
        yield from places(value[key])


@settings(max_examples=200)
@given(
    st.sampled_from(["model-v1.json", "fit-v1.json", "model-v2.json"]),
    st.integers(0, 1000),
    st.sampled_from([None, True, -1, 10**400, 0.5, "x", "nan", [], [[]], [None], {}, {"a": 1}]),
)
def test_any_changed_entry_loads_or_is_refused_clearly(folder, name, position, replacement):
    document = json.loads((FIXTURES / name).read_bytes())
    found = list(places(document))
    holder, key = found[position % len(found)]
    holder[key] = replacement
    (folder / "changed.json").write_text(json.dumps(document))
    try:
        assert isinstance(ct.load(folder / "changed.json"), ct.Model | ct.Fit)
    except ct.ModelError as error:
        assert str(error).startswith("cannot load")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    path = tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ct.save(path, racing())
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(0o600)
    link.symlink_to(real)
    with atomic_path(link) as temporary:
        assert temporary.suffix == ".csv"
        temporary.write_text("new")
    assert link.is_symlink() and real.read_text() == "new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o600
    with pytest.raises(FileNotFoundError, match="no folder"):
        ct.save(tmp_path / "absent" / "model.json", racing())
