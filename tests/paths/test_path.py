"""Paths in the user's own subjects, states and times."""

import numpy as np
import pandas as pd
import pytest

import ctsmc_jax as ct
from tests.infer.examples import close, one_way

from .examples import KEY, noisy

MODEL = one_way(ct.Gamma(shape=3, scale=2))


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_dates_come_back_as_dates(zone):
    days = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta([0, 10, 0, 6, 9], "D")
    data = ct.Data(days, list("ABAAB"), subjects=list("ppqqq"))
    paths = ct.viterbi(MODEL, data, jumps=1)
    # The law's mode is 4 days, and q's stay must outlast the row at 6.
    close((pd.Timestamp(paths[0].jump_times[0]) - days[0]) / pd.Timedelta("1D"), 4, 1e-3)
    assert pd.Timestamp(paths[1].jump_times[0]) == days[3] + pd.Timedelta("1us")
    assert paths[1].at(days[2:]).tolist() == list("AAB")
    frame = paths.to_frame()
    assert frame["subject"].tolist() == list("ppqq") and frame["state"].tolist() == list("ABAB")
    assert frame["end"].iloc[-1] == days[-1]


def test_stays_tile_each_subjects_record():
    _, paths = ct.simulate(KEY, noisy(), [1, 4, 9], 20)
    frame = paths[5:].to_frame()
    close((frame["end"] - frame["start"]).groupby(frame["subject"]).sum(), [8] * 15, 1e-12)
    own = paths[-1].to_frame()
    assert paths[-1].at((own["start"] + own["end"]) / 2).tolist() == paths[-1].states.tolist()
    assert paths[-1].at(paths[-1].jump_times).tolist() == paths[-1].states[1:].tolist()
    assert repr(paths) == "Paths(20 subjects)" and repr(paths[0]).startswith("Path(states=['")


def test_draws_are_indexed_by_subject_and_then_by_draw():
    data = ct.Data([0, 1, 5, 6], list("abab"), subjects=list("qqpp"))
    draws = ct.sample_paths(KEY, noisy(), data, 3)
    assert (len(draws), len(draws[1]), len(draws[1:])) == (2, 3, 1)
    first = draws.to_frame().groupby(["subject", "draw"], sort=False)["start"].first()
    assert first.to_dict() == {(s, d): t for s, t in (("q", 0), ("p", 5)) for d in range(3)}


def test_a_path_says_nothing_outside_its_record():
    _, paths = ct.simulate(KEY, noisy(), [1, 2])
    for time in 0.5, 2.5, np.nan:
        with pytest.raises(ct.DataError, match="says nothing of this time"):
            paths[0].at(time)
    with pytest.raises(TypeError, match="order of first appearance"):
        paths["s1"]
    with pytest.raises(IndexError):
        paths[1]
