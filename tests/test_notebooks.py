"""Every notebook runs from top to bottom, and is committed small and with its pictures."""

import os
import re
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

from tests.conftest import FLAGS

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
MAX_BYTES = 400_000
LOCAL_PATH = re.compile(r"(?<![\w.])/(home|Users|root|tmp|work|usr|opt)/|site-packages|\b[A-Z]:\\")


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def texts(notebook):
    yield from (cell.source for cell in notebook.cells)
    for output in outputs(notebook):
        yield output.get("text", "")
        yield from (text for kind, text in output.get("data", {}).items() if "text/" in kind)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_committed_as_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) > 0
    assert path.stat().st_size < MAX_BYTES
    assert not [text for text in texts(notebook) if LOCAL_PATH.search(text)]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws_its_pictures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    if "XLA_FLAGS" in os.environ:  # They run their programs often enough to want them optimised.
        monkeypatch.setenv("XLA_FLAGS", " ".join(FLAGS))
    for option in ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"):
        monkeypatch.setenv(option.upper(), str(getattr(jax.config, option)))
    notebook = nbformat.read(path, as_version=4)
    committed = pictures(notebook)
    resources = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, kernel_name="python3", timeout=900, resources=resources).execute()
    assert pictures(notebook) == committed
