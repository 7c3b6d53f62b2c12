"""What each picture draws, read back from its axes."""

import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import colors, dates
from matplotlib.text import Text
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax._plot.axes import colour
from tests.infer.examples import close, one_way, weibull
from tests.paths.examples import KEY, by_destination, competing, noisy

# The first would be a fault as mathematics, and matplotlib hides the second from legends.
STATES = ["$\\nonsense{$", "_hidden"]
MODEL = ct.Model(ct.Chain.from_generator([[0, 1], [1, 0]], states=STATES), noisy().emission)
DATA = ct.Data(
    [1, 0, 2, 0, 3], ["b", "a", None, "b", "a"], subjects=["$p", "$q$", "$p", "$p", "$q$"]
)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def shown(ax):
    """The texts of the figure, after it has really been drawn."""
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return {text.get_text() for text in ax.figure.findobj(Text)}


def test_probabilities_are_stacked_in_order_of_time_with_the_readings():
    result, given = ct.smooth(MODEL, DATA), plt.subplots()[1]
    ax = ct.plot.probabilities(result, DATA, subject="$p", ax=given)
    assert ax is given and shown(ax) >= {*STATES, "a", "b", "reading"}
    outline = ax.collections[0].get_paths()[0].vertices
    tops = [outline[outline[:, 0] == time, 1].max() for time in (0, 1, 2)]
    close(tops, np.asarray(result.probs)[[3, 0, 2], 0], 1e-12)
    twin = ax.figure.axes[1]
    names = [label.get_text() for label in twin.get_yticklabels()]
    points = {x: names[int(y)] for x, y in twin.lines[0].get_xydata() if not np.isnan(y)}
    assert points == {0: "b", 1: "b"}


def test_probabilities_at_a_single_time_are_one_bar():
    ax = ct.plot.probabilities(ct.smooth(MODEL, ct.Data([4], ["a"])))
    close([bar.get_height() for bar in ax.patches], [9 / 11, 2 / 11], 1e-9)
    assert ax.get_xticks().tolist() == [4]


def test_currents_have_a_line_for_each_field_and_state():
    result = ct.currents(MODEL, DATA, [0.5, 1.5])
    ax = ct.plot.currents(result, ["forward_in", "beta"], subject="$q$")
    expected = np.hstack([result.forward_in[2:], result.beta[2:]]).T
    close([line.get_ydata() for line in ax.lines], expected, 0)
    assert shown(ax) >= {*STATES, "forward_in", "beta"}
    with pytest.raises(ct.DataError, match="give one to four of"):
        ct.plot.currents(result, "gamma")


def test_jump_counts_are_bars():
    result = ct.jump_counts(MODEL, DATA)
    bars = ct.plot.jump_counts(result, subject="$q$").patches
    counts = np.rint([bar.get_center()[0] for bar in bars]).astype(int)
    close([bar.get_height() for bar in bars], result.probs[1, counts], 0)
    assert sum(bar.get_height() for bar in bars) > 0.999
    with pytest.raises(ct.DataError, match="there is no subject 'r'"):
        ct.plot.jump_counts(result, subject="r")


def test_one_path_is_steps_and_many_subjects_are_bars():
    _, paths = ct.simulate(KEY, MODEL, [0, 9, 0, 5], ["$p", "$p", "$q$", "$q$"])
    ax = ct.plot.paths(paths[0])
    close(ax.lines[0].get_xdata(), [0, *paths[0].jump_times, 9], 0)
    assert [STATES[int(y)] for y in ax.lines[0].get_ydata()[:-1]] == paths[0].states.tolist()
    assert shown(ct.plot.paths(list(paths), labels=["_one", "$\\two$"])) >= {"_one", "$\\two$"}

    ax, frame = ct.plot.paths(paths), paths.to_frame()
    bars = ax.collections[0]
    close([bar.vertices[:2, 0] for bar in bars.get_paths()], frame[["start", "end"]], 0)
    close(bars.get_facecolor(), [colors.to_rgba(f"C{STATES.index(s)}") for s in frame["state"]], 0)
    assert shown(ax) >= {*STATES, "$p", "$q$"}


def test_draws_are_thinned_and_need_one_subject():
    draws = ct.sample_paths(KEY, noisy(), DATA, 250)
    assert len(ct.plot.paths(draws[1]).lines) == 200
    with pytest.raises(ct.DataError, match=r"choose one, as draws\[0\]"):
        ct.plot.paths(draws)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_drawn_as_dates(zone):
    days = pd.date_range("2024-03-01", periods=3, tz=zone)
    data, paths = ct.simulate(KEY, MODEL, days)
    for ax in ct.plot.paths(paths), ct.plot.probabilities(ct.smooth(MODEL, data), data):
        close(ax.dataLim.intervalx, dates.date2num(days[[0, -1]].to_pydatetime()), 1e-9)
        assert any("Mar" in text for text in shown(ax))


@pytest.mark.parametrize("kind", ["density", "hazard", "survival"])
def test_laws_against_scipy(kind):
    lines = ct.plot.laws(weibull(), kind).lines
    for line, shape, scale in zip(lines, (1.5, 2, 3), (1, 0.8, 0.9), strict=True):
        law, (ages, values) = stats.weibull_min(shape, scale=scale), line.get_data()
        logs = {"density": law.logpdf(ages), "survival": law.logsf(ages)}
        logs["hazard"] = logs["density"] - logs["survival"]
        np.testing.assert_allclose(values, np.exp(logs[kind]), rtol=1e-5)


def test_laws_are_named_by_their_transitions():
    assert shown(ct.plot.laws(competing())) >= {"0 → 1", "0 → 2", "2 → 0"}
    assert shown(ct.plot.laws(by_destination())) >= {"0 → 1", "0 → 2"}
    assert shown(ct.plot.laws(MODEL)) >= set(STATES)


def test_a_hazard_at_ages_that_no_stay_reaches_does_not_set_the_scale():
    top = ct.plot.laws(weibull(shapes=(0.3, 1, 20)), "hazard").get_ylim()[1]
    law = stats.weibull_min(20, scale=0.9)
    assert 0.5 < top / (law.pdf(law.isf(1e-3)) / 1e-3) < 1.1


def test_every_one_of_many_states_has_its_own_colour():
    assert len({colors.to_hex(colour(index)) for index in range(64)}) == 64


@pytest.mark.parametrize("name", ["probabilities", "currents", "jump_counts", "paths", "laws"])
@pytest.mark.parametrize("wrong", [DATA, None], ids=["data", "nothing"])
def test_the_wrong_kind_of_result_is_refused(name, wrong):
    with pytest.raises(TypeError, match="this picture takes"):
        getattr(ct.plot, name)(wrong)


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        ct.plot.laws(one_way(ct.Exponential(rate=1)))


def test_the_band_of_a_constant_hazard_is_the_interval_of_its_rate():
    fit = ct.load(Path(__file__).parents[1] / "fixtures/fit-v1.json")
    ax = ct.plot.hazards(fit, edges=[("A", "B")])
    rate, band = fit.interval("rate[A->B]"), ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), rate.estimate)
    np.testing.assert_allclose([band.min(), band.max()], [rate.lower, rate.upper], rtol=1e-4)
    with pytest.raises(ct.ModelError, match="has effects of none"):
        ct.plot.hazards(fit, covariates={"age": 50})


def test_a_covariate_multiplies_the_hazard_that_is_drawn():
    fit = ct.load(Path(__file__).parents[1] / "fixtures/released/fit.json")
    law, effect = fit.model.chain.laws["well", "ill"], float(fit.model.effects["dose"][0, 1])
    ages, onset = np.array([0.5, 2]), stats.weibull_min(float(law.shape), scale=float(law.scale))
    ax = ct.plot.hazards(fit, ages, edges=[("well", "ill")], covariates={"dose": 2})
    expected = onset.pdf(ages) / onset.sf(ages) * np.exp(2 * effect)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)


def test_pictures_are_for_a_typical_subject_and_say_so():
    table = {
        "id": [1] * 4 + [2, 2, 3, 3],
        "Months": [0, 1, 2, 3, 0, 9, 0, 2],
        "y": ["well"] * 8,
        "dose": [9, 9, 9, 9, 1, 1, 2, 2],
    }
    data = ct.Data.from_frame(table, subject="id", time="Months", value="y", covariates=["dose"])
    fit = ct.load(Path(__file__).parents[1] / "fixtures/released/fit.json")
    law, effect = fit.model.chain.laws["well", "ill"], float(fit.model.effects["dose"][0, 1])
    onset = stats.weibull_min(float(law.shape), scale=float(law.scale))
    for ax in ct.plot.hazards(fit, data=data), ct.plot.laws(fit, "hazard", data=data):
        ages, drawn = ax.lines[0].get_data()
        expected = onset.pdf(ages) / onset.sf(ages) * np.exp(2 * effect)
        np.testing.assert_allclose(drawn, expected, 1e-5)
        assert ages[-1] <= 9 and shown(ax) >= {
            "for a typical subject: dose = 2",
            "age of the stay (months)",
            "hazard (per month)",
        }
    with pytest.warns(UserWarning, match="no typical value of 'dose'"):
        assert "for dose = 0" in shown(ct.plot.hazards(fit))


def test_a_factor_is_drawn_at_its_commonest_label_or_the_one_named():
    model = ct.Model(MODEL.chain, effects={"site=$B": [[0, 1], [0, 0]], "site=C": [[0, 2], [0, 0]]})
    sites = {"site": ["A", "$B", "C", "C"]}
    data = ct.Data([0] * 4, [None] * 4, subjects=range(4), covariates=sites)
    for given, log_ratio, text in [
        (None, 2, "for a typical subject: site = C"),
        ({"site": "$B"}, 1, "for site = $B"),
        ({"site=$B": 1}, 1, "for site=$B, not site=C"),
    ]:
        ax = ct.plot.laws(model, "hazard", covariates=given, data=data)
        close(np.log(ax.lines[0].get_ydata()), log_ratio, 1e-6)
        assert text in shown(ax)
    with pytest.raises(ct.DataError, match="'site' is 'D'; give one of"):
        ct.plot.laws(model, covariates={"site": "D"}, data=data)


def test_unlike_hazards_get_panels_that_span_their_own_stays():
    model = ct.Model(ct.Chain.from_generator([[0, 1], [20, 0]]))
    data = ct.Data([0, 9, 9.05, 10], [0, 1, 0, 0], exact=[0, 1, 1, 0], watched=True)
    fit = ct.fit(model, data)
    slow, fast = ct.plot.hazards(fit).figure.axes
    assert slow.get_xlim()[1] == 9 and 1 < fast.get_xlim()[1] / (np.log(20) / 20) < 1.2
    assert len(ct.plot.hazards(fit, ax=plt.subplots()[1]).lines) == 2
    # The jump at time 9 is a step, and not a slope from time 0.
    outline = ct.plot.probabilities(ct.smooth(model, data), data).collections[0].get_paths()[0]
    assert outline.contains_point((8.9, 0.99))


def test_hazards_follow_a_regression_and_a_trend():
    options = {"regression": {"rate[0->1]": {"x": 0.5}}, "trend": ct.Trend([12])}
    chain, effects = ct.Chain.from_generator([[0, 1], [2, 0]]), {"trend1": {(0, 1): 1.0}}
    data = ct.Data([9, 10, 11, 14], [0, 1, 0, 1], covariates={"x": 2})
    fit = ct.fit(ct.Model(chain, effects=effects, **options), data, fixed=["x:", "effects", "rate"])
    ax = ct.plot.hazards(fit, [1, 4], edges=[(0, 1)])
    close(np.log(ax.lines[0].get_ydata()), [1, 2], 1e-9)
    assert ax.get_title() == "for a typical subject: x = 2, stay begun at time 9"
    ax = ct.plot.laws(fit.model, "hazard", covariates={"x": 4}, start_time=13)
    close(np.log(ax.lines[0].get_ydata()), 3, 1e-6)
