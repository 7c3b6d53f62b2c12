"""How often fits converge, and how often their 95% intervals cover the truth.

    python benchmarks/coverage.py [--sets 200] [--subjects 100] [--covariates]

Each data set is drawn from one hidden two-state chain with Weibull stays, seen through noise at
random times. Each fit is given a start that is far from the truth, and otherwise the defaults.
With --covariates, a dose stretches the stays, a fever raises readings, and a hazard has a trend;
the one start is then the true baseline, with every coefficient 0.
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import ctsmc_jax as ct

ROWS = 20
LEVEL = 0.95
TREND, DOSE, FEVER = 0.05, 0.3, 0.5


def model(shapes, scales, means, sd):
    laws = [ct.Weibull(shape=k, scale=s) for k, s in zip(shapes, scales, strict=True)]
    chain = ct.Chain([[0, 1], [1, 0]], laws, states=["A", "B"])
    return ct.Model(chain, ct.Normal(mean=means, sd=sd), initial=[1, 0])


def with_covariates(model, size):
    """With every coefficient at `size` times its true value."""
    trend, dose, fever = size * np.array([TREND, DOSE, FEVER])
    return ct.Model(
        model.chain,
        model.emission,
        initial=model.initial,
        regression={"scale": {"dose": dose}, "emission.mean": {"fever": fever}},
        trend=ct.Trend(degree=1),
        effects={"trend": {("A", "B"): trend}},
    )


def far_start(truth, random):
    """Shapes off by a factor 1.5 to 2, scales by 3 to 10, the sd by 2 to 4, means by 2 to 4 sds."""

    def off(low, high, size=None):
        return random.choice([-1, 1], size) * random.uniform(low, high, size)

    laws, emission = truth.chain.waiting, truth.emission
    return model(
        np.array([law.shape for law in laws]) * np.exp(off(*np.log([1.5, 2]), 2)),
        np.array([law.scale for law in laws]) * np.exp(off(*np.log([3, 10]), 2)),
        np.asarray(emission.mean) + float(emission.sd) * off(2, 4, 2),
        float(emission.sd) * np.exp(off(*np.log([2, 4]))),
    )


def trial(truth, subjects, covariates, seed):
    """Whether the fit converged, whether the given start found it, and which intervals cover."""
    random = np.random.default_rng(seed)
    times = random.uniform(0.2, 0.8, (subjects, ROWS)).cumsum(1).ravel()
    start, columns, owners = far_start(truth, random), None, np.arange(subjects).repeat(ROWS)
    if covariates:
        truth, start = with_covariates(truth, 1), with_covariates(truth, 0)
        columns = {
            "dose": random.integers(2, size=subjects)[owners],
            "fever": random.integers(2, size=len(times)),
        }
    data, _ = ct.simulate(jax.random.key(seed), truth, times, owners, covariates=columns)
    fit = ct.fit(start, data, starts=1 if covariates else 2, progress=False)
    a, b = truth.chain.waiting
    values = (a.shape, a.scale, b.shape, b.scale, *truth.emission.mean, truth.emission.sd)
    values += (TREND, 0, DOSE, DOSE, FEVER, FEVER) if covariates else ()
    pairs = {
        name: (fit.interval(name, LEVEL), v) for name, v in zip(fit.names, values, strict=True)
    }
    stay = fit.interval(lambda model: ct.mean_stays(model.chain)[0], LEVEL, scale="log")
    pairs["mean stay in A"] = stay, a.mean()
    covered = {name: bool(i.lower <= float(v) <= i.upper) for name, (i, v) in pairs.items()}
    return fit.converged, fit.starts[0] > fit.log_likelihood - 0.01, covered


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=200, help="how many data sets")
    parser.add_argument("--subjects", type=int, default=100, help=f"of {ROWS} rows, in each set")
    parser.add_argument("--covariates", action="store_true", help="with a regression and a trend")
    options = parser.parse_args()
    count = options.sets
    jax.config.update("jax_enable_x64", True)
    truth, begun = model((2, 1.5), (3, 2), (0, 2), 0.7), time.process_time()
    trials = [
        trial(truth, options.subjects, options.covariates, seed) for seed in tqdm(range(count))
    ]
    converged, reached, covered = zip(*trials, strict=True)
    shares = pd.DataFrame(list(covered)).mean()
    print(f"{sum(converged)} of {count} fits converged ({time.process_time() - begun:.0f} CPU s).")
    if not options.covariates:
        print(f"In {sum(reached)}, the search from the far start reached the best value too.")
    print(f"{LEVEL:.0%} intervals cover the truth {shares.mean():.1%} of the time:")
    print(shares.map("{:.1%}".format).to_string())


if __name__ == "__main__":
    main()
