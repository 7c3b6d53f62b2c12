"""What every built-in family declares is true of it. A new one is tested here without a change."""

import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax._cli.declaration import FAMILIES
from ctsmc_jax._model.family import declarations
from ctsmc_jax._model.laws import LAWS


def example(name):
    fields = declarations(LAWS[name])
    return LAWS[name](**{key: 1.3 + place for place, key in enumerate(fields)})


PHASES = ct.PhaseType(initial=[0.4, 0.6], generator=[[-2, 2], [0.5, -1]])
MIXTURE = ct.Mixture(weights=[0.3, 0.7], laws=[example("LogNormal"), PHASES])


def test_every_law_is_public():
    for name, kind in LAWS.items():
        assert name in ct.__all__ and getattr(ct, name) is kind


@pytest.mark.parametrize("name", [*FAMILIES, "Mixture"])
def test_a_stretched_law_survives_as_the_old_one_did_earlier(name):
    law, ages = MIXTURE if name == "Mixture" else example(name), np.array([0.2, 1.0, 3.0])
    stretched = law._stretched(np.log(5))
    np.testing.assert_allclose(stretched.log_survival(5 * ages), law.log_survival(ages), 1e-10)
    assert stretched._log_typical_age() - law._log_typical_age() == pytest.approx(np.log(5))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_start_for_a_rate_lasts_about_as_long_as_the_exponential_law(name):
    start = example(name)._neutral()._at_rate(0.01)
    assert 0.3 < np.exp(start.log_survival(np.log(2) / 0.01)) < 0.7


@pytest.mark.parametrize("name", FAMILIES)
def test_a_law_is_saved_under_its_name_with_its_keywords(name, tmp_path):
    law = example(name)
    ct.save(tmp_path / "model.json", ct.Model(ct.CompetingRisks({(0, 1): law})))
    loaded = ct.load(tmp_path / "model.json").chain.laws[0, 1]
    assert type(loaded) is type(law)
    assert all(getattr(loaded, key) == getattr(law, key) for key in declarations(type(law)))
