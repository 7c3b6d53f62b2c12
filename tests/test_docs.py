"""The manual: its examples run, its links lead somewhere, and it names all that is public."""

import re
import shlex

import jax
import pytest

import ctsmc_jax as ct
from ctsmc_jax._cli.main import main

from .conftest import ROOT

PAGES = {page.name: page for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if examples(page)])
def test_examples_run_in_order(name, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, example in enumerate(examples(PAGES[name]), 1):
        with jax.numpy_dtype_promotion("standard"):  # which optax needs
            exec(compile(example, f"{name}, example {number}", "exec"), namespace)
    pyplot.close("all")
    assert namespace["ct"] is ct
    if name == "guide.md":
        command = re.search(r"^ctsmc (.*)", PAGES[name].read_text("utf-8"), re.M)[1]
        assert main(shlex.split(command)) == 0
        assert "Warnings" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S | re.M)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_reference_has_every_public_name():
    reference = PAGES["api.md"].read_text("utf-8")
    for module in ct, ct.hsmm, ct.kolmogorov, ct.online, ct.plot, ct.testing:
        prefix = module.__name__.removeprefix("ctsmc_jax").removeprefix(".")
        for name in module.__all__:
            assert getattr(module, name)
            assert re.search(rf"`{prefix}\.?{name}\b", reference), name
