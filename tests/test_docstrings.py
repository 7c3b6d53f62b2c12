"""Every public call describes its arguments and its result, and has an example that holds."""

import doctest
import inspect
import re

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import ctsmc_jax as ct

from .conftest import slow_but

MODULES = ct, ct.emissions, ct.hsmm, ct.kolmogorov, ct.online, ct.plot, ct.testing
NAMED = {getattr(m, name): f"{m.__name__}.{name}" for m in MODULES[::-1] for name in m.__all__}
FAMILIES = ct.Waiting, ct.Emission
MADE = (*FAMILIES, ct.Chain, ct.CompetingRisks, ct.Data, ct.Model, ct.Trend)


def methods(kind):
    """A family's are described in its base."""
    inherited = issubclass(kind, FAMILIES) and kind not in FAMILIES
    for name in () if inherited else dir(kind):
        found = inspect.unwrap(getattr(getattr(kind, name), "__func__", getattr(kind, name)))
        if name[0] != "_" and inspect.isfunction(found) and "ctsmc_jax" in found.__module__:
            yield found, f"{NAMED[kind]}.{name}"


CALLS = {call: name for call, name in NAMED.items() if not inspect.isclass(call)}
CALLS |= {k: name for k, name in NAMED.items() if inspect.isclass(k) and issubclass(k, MADE)}
CALLS |= {call: name for kind in filter(inspect.isclass, NAMED) for call, name in methods(kind)}
CALLS = {name.removeprefix("ctsmc_jax."): call for call, name in CALLS.items()}


@pytest.mark.parametrize("name", CALLS)
def test_it_describes_its_arguments_and_result(name):
    call = CALLS[name]
    signature = inspect.signature(call.__init__ if inspect.isclass(call) else call)
    for argument in signature.parameters.keys() - {"self", "cls"}:
        assert re.search(rf"^ +\**{argument}: ", call.__doc__, re.M), argument
    if not inspect.isclass(call) and signature.return_annotation is not None:
        assert "Returns:" in call.__doc__
    assert ">>> " in call.__doc__


@pytest.mark.parametrize("name", slow_but([name for name in CALLS if name[0].isupper()], CALLS))
def test_its_example_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ct": ct, "jax": jax, "np": np, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(CALLS[name].__doc__, names, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    pyplot.close("all")
    assert tried and not failed
