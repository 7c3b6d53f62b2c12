"""Fits to real data, with their AICs.

    python benchmarks/real_fits.py FOLDER [STUDY ...]

FOLDER holds cav.csv, cav_progressive.csv and fev.csv (from the R package msm), and cows.csv and
cows_inseminations.csv (from mhsmm). docs/fitting.md describes the files.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import ctsmc_jax as ct

STAGES = (1, 2, 3, 4)
FORWARD = ((1, 2), (2, 3), (3, 4), (1, 4), (2, 4))
BACKWARD = ((2, 1), (3, 2))
DEAD_FEV = 999
# For each row. It leaves an AIC good to a few tenths, and the meshes several times cheaper.
ROUGH = 1e-4


def report(title, model, data, **options):
    print(f"\n## {title}", flush=True)
    fit = ct.fit(model, data, **options)
    print(fit.summary(), flush=True)
    return fit


def competing(edges, law, states=STAGES):
    return ct.CompetingRisks(dict.fromkeys(edges, law), states=states)


def cav_data(folder, **options):
    columns = {"subject": "PTNUM", "time": "years", "value": "state"}
    return ct.read_table(folder / "cav.csv", **columns, exact_values=4, **options)


def fev_data(folder):
    table = pd.read_csv(folder / "fev.csv")
    dead = (table.fev == DEAD_FEV).to_numpy()
    allowed = dead[:, None] == np.array([False, False, True])
    return ct.Data(
        table.days, table.fev.mask(dead), subjects=table.ptnum, allowed=allowed, exact=dead
    )


def fev_model(law):
    chain = competing([(1, 2), (1, 3), (2, 3)], law, states=(1, 2, 3))
    return ct.Model(chain, ct.Normal(mean=[100, 54, 0], sd=[16, 18, 1]), initial=[1, 0, 0])


def misread(reach):
    """Stages 1 to `len(reach)`, each read as any that `reach` allows, and then death."""
    probs = np.eye(len(reach) + 1)
    probs[:-1, :-1] += 0.1 * reach
    return ct.Categorical(probs=probs / probs.sum(1, keepdims=True))


def within(count, distance):
    return np.abs(np.subtract.outer(range(count), range(count))) <= distance


def progressive(folder, covariates=None):
    columns = {"subject": "patient", "time": "time", "value": "state", "covariates": covariates}
    data = ct.read_table(folder / "cav_progressive.csv", **columns, exact_values=4)
    chain = competing(FORWARD, ct.Weibull(shape=1, scale=10))
    model = ct.Model(chain, initial=[1, 0, 0, 0], effects=covariates)
    report(f"progressive cav, Weibull, covariates {covariates}", model, data)


def covariates(folder):
    progressive(folder, ["z", "ihd"])


def cav(folder):
    """Every patient, with recoveries."""
    laws = {"Markov": ct.Exponential(rate=0.1), "Weibull": ct.Weibull(shape=1, scale=10)}
    data, edges = cav_data(folder), FORWARD + BACKWARD
    fits = [
        report(f"cav, {name}", ct.Model(competing(edges, law)), data, tol=ROUGH)
        for name, law in laws.items()
    ]
    print(ct.likelihood_ratio_test(*fits))


def fev(folder):
    laws = {"Markov": ct.Exponential(rate=1e-3), "Gamma": ct.Gamma(shape=1, scale=1000)}
    data = fev_data(folder)
    fits = [report(f"fev, {name}", fev_model(law), data, tol=ROUGH) for name, law in laws.items()]
    print(ct.likelihood_ratio_test(*fits))


def cows(folder):
    """Oestrus from hourly activity. The farm's inseminations are kept out of the fit.

    Seven cows say little about the spread of stays, so the shapes are fixed at the known ranges:
    4 to 30 hours of oestrus, and 15 to 40 quiet days.
    """
    table = pd.read_csv(folder / "cows.csv")
    data = ct.Data.from_frame(table, subject="cow", time="day", value="activity")
    chain = ct.Chain(
        [[0, 1, 0], [0, 0, 1], [0, 1, 0]],
        [ct.Gamma(shape=5, scale=7), ct.Gamma(shape=6, scale=0.1), ct.Gamma(shape=16, scale=1.5)],
        states=["rest", "oestrus", "quiet"],
    )
    model = ct.Model(chain, ct.Normal(mean=[0, 2.5, 0], sd=1), initial=[1, 0, 0])
    fit = report(
        "cows, Gamma",
        model,
        data,
        fixed="shape",
        tied=[["mean[rest]", "mean[quiet]"]],
        starts=1,
        tol=ROUGH,
    )
    stays = pd.concat(path.to_frame() for path in ct.viterbi(fit.model, data, tol=ROUGH))
    heats = stays[stays.state == "oestrus"]
    distances = []
    for cow, day in pd.read_csv(folder / "cows_inseminations.csv").itertuples(index=False):
        own = heats[heats.subject == cow]
        distances.append(np.maximum(own.start - day, day - own.end).clip(0).min())
    print(f"{len(heats)} decoded oestruses; days from each insemination: {np.round(distances, 2)}")
    print(f"{np.sum(np.array(distances) <= 1.5)} of {len(distances)} are within 1.5 days")


STUDIES = {f.__name__: f for f in (progressive, covariates, cav, fev, cows)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - STUDIES.keys():
        parser.error(f"there is no study {min(unknown)!r}; choose from {', '.join(STUDIES)}")
    jax.config.update("jax_enable_x64", True)
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.folder)


if __name__ == "__main__":
    main()
