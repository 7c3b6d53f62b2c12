"""What a user waits for: a new process, from Python's start to the answer, with no cache.

A task imports only what a user's script would. `python -m benchmarks.whole TASK FOLDER` runs one.
"""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

FORWARD, BACKWARD = [(1, 2), (2, 3), (3, 4), (1, 4), (2, 4)], [(2, 1), (3, 2)]


def _racing(ct, edges, law, states=4):
    return ct.CompetingRisks(dict.fromkeys(edges, law), states=range(1, states + 1))


def _misread(ct, np, stages, reach):
    probs = np.eye(stages + 1)
    probs[:-1, :-1] += 0.1 * (np.abs(np.subtract.outer(range(stages), range(stages))) <= reach)
    return ct.Categorical(probs=probs / probs.sum(1, keepdims=True))


def _cav(ct, file, **options):
    columns = {"subject": "PTNUM", "time": "years", "value": "state"}
    return ct.read_table(file, **columns, exact_values=4, **options)


def cav(ct, np, folder):
    chain = _racing(ct, FORWARD + BACKWARD, ct.Exponential(rate=0.1))
    return ct.fit(ct.Model(chain), _cav(ct, folder / "cav.csv"))


def misread(ct, np, folder):
    chain = _racing(ct, FORWARD, ct.Exponential(rate=0.1))
    model = ct.Model(chain, _misread(ct, np, 3, 1), initial=[1, 0, 0, 0])
    return ct.fit(model, _cav(ct, folder / "cav.csv", known="firstobs", states=[1, 2, 3, 4]))


def fev(ct, np, folder):
    with open(folder / "fev.csv") as file:
        rows = [[row[name] for name in ("ptnum", "days", "fev")] for row in csv.DictReader(file)]
    subjects, days, values = np.array(rows, float).T
    dead = values == 999
    allowed = dead[:, None] == np.array([False, False, True])
    data = ct.Data(
        days, np.where(dead, np.nan, values), subjects=subjects, allowed=allowed, exact=dead
    )
    chain = _racing(ct, [(1, 2), (1, 3), (2, 3)], ct.Exponential(rate=1e-3), 3)
    return ct.fit(
        ct.Model(chain, ct.Normal(mean=[100, 54, 0], sd=[16, 18, 1]), initial=[1, 0, 0]), data
    )


def pbcseq(ct, np, folder):
    columns = {"subject": "id", "time": "years", "value": "stage"}
    data = ct.read_table(folder / "pbcseq.csv", **columns, exact_values=5)
    chain = _racing(
        ct, [(1, 2), (2, 3), (3, 4), (2, 5), (3, 5), (4, 5)], ct.Exponential(rate=0.1), 5
    )
    return ct.fit(ct.Model(chain, _misread(ct, np, 4, 2), initial=[0.05, 0.2, 0.4, 0.35, 0]), data)


def progressive(ct, np, folder):
    chain = _racing(ct, FORWARD, ct.Weibull(shape=1, scale=10))
    return ct.fit(ct.Model(chain), _cav(ct, folder / "progressive.csv"))


def recoveries(ct, np, folder):
    chain = _racing(ct, FORWARD + BACKWARD, ct.Weibull(shape=1, scale=5))
    return ct.fit(ct.Model(chain), _cav(ct, folder / "cav.csv"))


def short(ct, np, _):
    from .records import study

    return ct.smooth(*study("weibull", 100))


def long(ct, np, _):
    from .records import study

    return ct.filter(*study("weibull", 100_000))


TASKS = {
    cav: "Markov fit of cav, with exact deaths",
    misread: "Hidden Markov fit of cav",
    fev: "Hidden Markov fit of fev",
    pbcseq: "Hidden Markov fit of pbcseq",
    progressive: "Weibull fit of progressive cav",
    recoveries: "Weibull fit of cav, with recoveries",
    short: "`smooth` of 100 rows, Weibull",
    long: "`filter` of 100,000 rows, Weibull",
}
BESIDE_MSM = cav, misread, fev, pbcseq


def _timed(*command):
    """The seconds of a whole process, and the last number that it printed."""
    began, environment = time.perf_counter(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - began, float(done.stdout.split()[-1])


def whole(_):
    from . import real_data
    from .timing import row, seconds, table

    with real_data.tables() as folder:
        real_data.markov_studies(folder)
        real_data.progressive_rows(folder).to_csv(folder / "progressive.csv")
        table("Whole process", "Time", "−2 log L", "msm", "Its −2 log L")
        for task, title in TASKS.items():
            runs = [_timed(sys.executable, "-m", __name__, task.__name__, folder)]
            if task in BESIDE_MSM:
                runs.append(
                    _timed("Rscript", Path(__file__).with_name("msm.R"), folder, task.__name__)
                )
            cells = [cell for taken, value in runs for cell in (seconds(taken), f"{value:.2f}")]
            row(title, *cells, *[""] * (4 - len(cells)))


if __name__ == "__main__":
    import jax
    import numpy

    import ctsmc_jax

    jax.config.update("jax_enable_x64", True)
    task = next(task for task in TASKS if task.__name__ == sys.argv[1])
    print(-2 * float(task(ctsmc_jax, numpy, Path(sys.argv[2])).log_likelihood))
