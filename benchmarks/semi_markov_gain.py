"""How much better the semi-Markov posterior finds the true state than its Markov approximation.

    python benchmarks/semi_markov_gain.py [--models 100]

Each random model has four states, read as 1 to 4 with Normal noise, and gives one record. Both
posteriors are scored against the true path at evenly spaced times, most of them between rows.
"""

import argparse

import jax
import numpy as np
from tqdm import tqdm

import ctsmc_jax as ct

HORIZON = 10.0
TIMES = np.linspace(0, HORIZON, 101)
FAMILIES = ("gamma", "weibull")
# Each score's name, and 1 if more of it is better.
SCORES = {
    "Log score": 1,
    "RMS error of the smoothed mean": -1,
    "Share of times with the right state": 1,
}


def scores(model, data, truth):
    probs = np.asarray(ct.smooth(model, data, at=TIMES, tol=1e-5).probs)
    levels = np.asarray(model.emission.mean)
    return (
        np.log(probs[np.arange(len(truth)), truth]).mean(),
        np.sqrt(np.mean((probs @ levels - levels[truth]) ** 2)),
        np.mean(probs.argmax(axis=1) == truth),
    )


def trial(seed):
    """[semi-Markov or Markov, score] on one random model's record."""
    key = jax.random.key(seed)
    model = ct.testing.random_model(key, families=FAMILIES[seed % 2])
    data, path = ct.testing.random_data(key, model, HORIZON)
    truth = path.at(TIMES)
    return [scores(each, data, truth) for each in (model, ct.testing.markov_approximation(model))]


def report(results):
    """A Markdown table from [model, semi-Markov or Markov, score]."""
    lines = [
        "| Mean over the models | Semi-Markov | Markov | Gain ± standard error | Better on |",
        "|---|---|---|---|---|",
    ]
    for (name, sign), (semi, markov) in zip(SCORES.items(), results.T, strict=True):
        gains = sign * (semi - markov)
        error = gains.std(ddof=1) / np.sqrt(len(gains))
        lines.append(
            f"| {name} | {semi.mean():.3f} | {markov.mean():.3f} | "
            f"{gains.mean():.3f} ± {error:.3f} | {np.sum(gains > 0)} of {len(gains)} |"
        )
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=100, help="how many (default: 100)")
    models = parser.parse_args().models
    if models < 2:
        parser.error("--models must be at least 2, for a standard error")
    jax.config.update("jax_enable_x64", True)
    print(report(np.array([trial(seed) for seed in tqdm(range(models), disable=None)])))


if __name__ == "__main__":
    main()
