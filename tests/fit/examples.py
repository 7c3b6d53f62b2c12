"""Small models and data that the tests of fitting share, and a likelihood by other means."""

import numpy as np
from scipy import linalg, stats

import ctsmc_jax as ct

SUBJECTS, ROWS = 16, 16


def noisy_model(rates=(0.5, 0.8), mean=(0, 2), sd=(0.6, 0.8), initial=(0.5, 0.5)):
    chain = ct.Chain.from_generator([[0, rates[0]], [rates[1], 0]], states=["A", "B"])
    return ct.Model(chain, ct.Normal(mean=mean, sd=sd), initial=initial)


TRUTH = noisy_model()
START = noisy_model(rates=(3, 0.1), mean=(-1, 1), sd=(2, 2))


def noisy_table(seed=0):
    """Times and values, [subject, row], drawn from TRUTH with NumPy."""
    random = np.random.default_rng(seed)
    times = random.uniform(0.2, 0.8, (SUBJECTS, ROWS)).cumsum(1)
    states = np.zeros((SUBJECTS, ROWS), int)
    states[:, 0] = random.random(SUBJECTS) < 0.5
    for subject, row in np.ndindex(SUBJECTS, ROWS - 1):
        step = linalg.expm(generator((0.5, 0.8)) * (times[subject, row + 1] - times[subject, row]))
        states[subject, row + 1] = random.random() < step[states[subject, row], 1]
    return times, random.normal(2.0 * states, 0.6 + 0.2 * states)


def noisy_data(stretch=1.0, gain=1.0, **options):
    times, values = noisy_table()
    subjects = np.arange(SUBJECTS).repeat(ROWS)
    return ct.Data(stretch * times.ravel(), gain * values.ravel(), subjects=subjects, **options)


def generator(rates):
    return np.array([[-rates[0], rates[0]], [rates[1], -rates[1]]])


def forward(theta, initial=(0.5, 0.5)):
    """Each subject's log-likelihood, and its forecasts, by the two-state closed form.

    theta holds the log rates, the means and the log sds.
    """
    times, values = noisy_table_once
    rates, mean, sd = np.exp(theta[:2]), theta[2:4], np.exp(theta[4:6])
    settled = rates[::-1] / rates.sum()
    probs, total, forecasts = np.tile(initial, (SUBJECTS, 1)), np.zeros(SUBJECTS), []
    for gap, value in zip(np.diff(times, prepend=times[:, :1]).T, values.T, strict=True):
        probs = settled + (probs - settled) * np.exp(-rates.sum() * gap)[:, None]
        forecasts.append(probs)
        joint = probs * stats.norm.pdf(value[:, None], mean, sd)
        total, probs = total + np.log(joint.sum(1)), joint / joint.sum(1, keepdims=True)
    return total, np.stack(forecasts, 1)


noisy_table_once = noisy_table()


def jacobian(function, theta, step=1e-4):
    moves = step * np.eye(len(theta))
    return np.stack([(function(theta + m) - function(theta - m)) / (2 * step) for m in moves], -1)


def one_way(law):
    """A -> B, observed without error."""
    return ct.Model(ct.Chain([[0, 1], [0, 0]], [law, None], states=["A", "B"]), initial=[1, 0])


def half_leave(horizon, copies=1, **options):
    """Four subjects, all in A at time 0; at the horizon two are in A and two in B."""
    return ct.Data(
        np.tile([0, horizon], 4 * copies),
        np.tile(list("AAAAABAB"), copies),
        subjects=np.arange(4 * copies).repeat(2),
        **options,
    )


def exact_deaths(times, dead=None, **covariates):
    """Subjects who go from A to D at these times, unless they are not `dead` then."""
    frame = {"id": range(len(times)), "t": times, "dead": dead or [1] * len(times)} | covariates
    return ct.Data.from_events(
        frame, subject="id", first="A", events={"D": ("t", "dead")}, covariates=list(covariates)
    )
