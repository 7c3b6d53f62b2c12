"""Long records, many subjects and many states, each in a process of its own."""

import re
import resource
from pathlib import Path

import jax

import ctsmc_jax as ct

from .records import study
from .short import TOL, value, value_and_gradient
from .timing import in_new_process, once, row, seconds, table

# Rows, states, subjects.
SIZES = [(10_000, 4, 1), (100_000, 4, 1), (10_000, 4, 1000), (100_000, 4, 10_000)]
SIZES += [(1000, 4, 1), (1000, 16, 1), (1000, 64, 1)]
LARGEST = [(1_000_000, 4, 1), (1_000_000, 4, 100_000)]


def peak_bytes():
    """Linux's `ru_maxrss` starts at the parent process's peak, so it serves only elsewhere."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(rows, states, subjects):
    model, data = study("weibull", rows, states, subjects)
    meshing, mesh = once(ct.make_mesh, model, data, TOL)
    given = jax.device_put((model, data, mesh))
    programs = [function.lower(*given).compile() for function in (value, value_and_gradient)]
    times = [
        min(once(each, *given)[0] for _ in range(1 + 2 * (rows <= 10_000))) for each in programs
    ]
    peak = peak_bytes() / 2**30
    return [*map(seconds, [meshing, *times]), f"{peak:.2f} GiB"]


def _report(sizes):
    table(
        "Rows",
        "States",
        "Subjects",
        "`make_mesh`, cold",
        "Value",
        "With gradient",
        "Peak memory",
    )
    for size in sorted(sizes, key=lambda size: (size[0] == 1000, size[2] > 1, size)):
        row(*(f"{number:,}" for number in size), *in_new_process(measure, *size))


def scale(_):
    _report(SIZES)


def largest(_):
    _report(LARGEST)
