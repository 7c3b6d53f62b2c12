import contextlib
import io
import warnings
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from ctsmc_jax._cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


class Shell:
    """Runs `ctsmc` in this process, in a folder of its own."""

    def __init__(self, folder: Path):
        self.folder = folder

    def __call__(self, *words):
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.chdir(self.folder),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            warnings.catch_warnings(),
        ):
            # As outside pytest, a warning to the user is shown and not raised.
            warnings.simplefilter("always", UserWarning)
            try:
                status = main([str(word) for word in words])
            except SystemExit as stop:
                status = stop.code
        assert "a fault in ctsmc itself" not in err.getvalue(), err.getvalue()
        return Outcome(status, out.getvalue(), err.getvalue())

    def write(self, name, content):
        content = content.encode() if isinstance(content, str) else content
        (self.folder / name).write_bytes(content)

    def read(self, name):
        return (self.folder / name).read_text("utf-8")

    def refusal(self, *words):
        status, out, err = self(*words)
        assert status != 0 and out == ""
        return err


@pytest.fixture
def ctsmc(tmp_path):
    return Shell(tmp_path)


@pytest.fixture(scope="module")
def lasting(tmp_path_factory):
    """One folder for a whole module, or for all the examples of a property."""
    return Shell(tmp_path_factory.mktemp("ctsmc"))
