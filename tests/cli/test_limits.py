"""Past a limit the refusal comes before any large allocation, so under a memory cap too."""

import gzip
import json
import subprocess
import sys

import openpyxl
import pytest

from .examples import MODEL, prepared

# After one ordinary command has started JAX, the address space may grow by 1.5 GiB.
CAPPED = """
import contextlib, io, json, resource, sys
from ctsmc_jax._cli.main import main

main(["smooth", "model.toml", "--out", "first.csv"])
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 3 * 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for command in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as err:
        print(json.dumps([main(command.split()), err.getvalue()]))
"""
REFUSALS = {
    "score model.toml huge.csv": "limit of 1,073,741,824 bytes",
    "score model.toml long.csv.gz": "limit of 50,000,000",
    "score model.toml far.xlsx": "limit of 30,000,000 cells",
    "score huge.json": "larger than 256 MiB",
    "score deep.json": "nested more than 64",
    "score states.toml": "1 to 1024 states",
    "score levels.toml": "over 1,048,576 probabilities",
    "score covariates.toml": "the limit for 1024 states is 16",
    "simulate model.toml --at 0 1 --subjects 1000000000": "limit of 50,000,000",
    "decode model.toml --jumps 10000000000": "jumps",
}


def with_states(count):
    return MODEL.replace('["A", "B"]', json.dumps(["A", "B", *range(count - 2)]))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_each_limit_is_named_under_a_memory_cap(ctsmc):
    folder = prepared(ctsmc).folder
    for name in ("huge.csv", "huge.json"):
        with open(folder / name, "wb") as sparse:
            sparse.write(b"{")
            sparse.truncate(2**34)
    ctsmc.write("long.csv.gz", gzip.compress(b"id,t,y\n") + gzip.compress(b"1,0,A\n" * 10**6) * 51)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "id"
    book.save(folder / "far.xlsx")
    ctsmc.write("deep.json", '{"model": ' + "[" * 10**6)
    ctsmc.write("states.toml", with_states(100_000))
    levels = f'[emission]\ntype = "Categorical"\nlevels = {list(range(300_000))}'
    ctsmc.write("levels.toml", with_states(1024) + levels)
    covariates = "".join(f'x{n} = "all"\n' for n in range(1000))
    ctsmc.write("covariates.toml", with_states(1024) + "[covariates]\n" + covariates)

    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *REFUSALS], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for line, message in zip(done.stdout.splitlines(), REFUSALS.values(), strict=True):
        status, error = json.loads(line)
        assert status == 1 and message in error
