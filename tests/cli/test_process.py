"""What only a process of its own can show."""

import os
import subprocess
import sys

import pytest

from .examples import prepared

COMMANDS = ("init", "fit", "score", "smooth", "decode", "predict", "simulate", "demo")
MAIN = "import sys; from ctsmc_jax._cli.main import main; sys.exit(main())"


def start(folder, *words, before="", **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    return subprocess.Popen(
        [sys.executable, "-c", before + MAIN, *words],
        cwd=folder,
        env=environment | {"XDG_CACHE_HOME": str(folder / "cache")} | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example_and_needs_no_library(tmp_path, command):
    blocked = "import sys; sys.modules.update(jax=None, numpy=None, pandas=None); "
    process = start(tmp_path, *command.split(), "--help", before=blocked)
    out, _ = process.communicate()
    assert process.returncode == 0 and f"example:\n  ctsmc {command}" in out


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_closed_pipe_is_quiet(ctsmc):
    folder = prepared(ctsmc).folder
    first = start(folder, "score", "model.toml")
    first.stdout.close()
    with first:
        assert first.stderr.read() == "" and first.wait() == 141
    kept = set((folder / "cache" / "ctsmc-jax").iterdir())
    out, err = start(folder, "score", "model.toml").communicate()
    assert kept and kept == set((folder / "cache" / "ctsmc-jax").iterdir())
    # In float64: -2 + 2 log(1 - 1/e).
    assert "-2.91735029077" in out and err == ""


@pytest.mark.slow
def test_a_cut_off_entry_of_the_cache_heals(ctsmc):
    folder = prepared(ctsmc).folder
    expected, _ = start(folder, "score", "model.toml").communicate()
    entry = max((folder / "cache" / "ctsmc-jax").iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert start(folder, "score", "model.toml").communicate() == (expected, "")
    assert entry.stat().st_size > 100
