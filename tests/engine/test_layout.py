"""Histories and pages, against a plain replay of what they say."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import ctsmc_jax as ct
from ctsmc_jax._engine.layout.pages import Shape, paginate
from ctsmc_jax._engine.layout.timeline import between, running
from ctsmc_jax._engine.scheme import Scheme
from ctsmc_jax._infer.solve import host_problem, plan
from ctsmc_jax._infer.sweeper import Sweeper
from ctsmc_jax._mesh.division import Memory, divide, even_cells, fitted_shape, paged
from ctsmc_jax._mesh.grading import plain
from ctsmc_jax._mesh.stops import make_record

SEEDS = st.integers(0, 2**32 - 1)


def divided(first, gap, counts, size=0.8):
    every, scheme = np.ones(len(gap), bool), Scheme(3, 8, 2, 1.5, 0, False)
    memory = Memory(scheme, plain(1, 1).ruler(size), gap, every, None, 0 * every, np.zeros(0))
    return divide(even_cells(counts, ~every)[0], first, memory)


def random_division(seed):
    random = np.random.default_rng(seed)
    first = np.append(True, random.random(random.integers(1, 400)) < 0.02)
    gap = random.lognormal(0, 2, len(first)) * ~first
    return divided(first, gap, random.integers(1, 4, len(first)) * ~first), first, gap


@given(SEEDS)
def test_a_cells_blocks_cover_its_subjects_past_once_in_slots_of_their_own(seed):
    division, first, _ = random_division(seed)
    cells, blocks = division.cells, division.blocks
    wide = np.append(0, np.cumsum(cells.share > 0))
    for begin, end in division.subjects(first):
        for cell in range(begin, end):
            live = np.flatnonzero((blocks.placed <= cell) & (cell < blocks.dropped))
            covered = sorted(
                n for b in live for n in range(*wide[[blocks.begin[b], blocks.end[b]]])
            )
            assert covered == list(range(wide[begin], wide[cell]))
            assert len({0, *blocks.slot[live]}) == len(live) + 1
    unions = np.flatnonzero(blocks.parts[:, 0] >= 0)
    assert len(set(blocks.placed[unions])) == len(unions)
    np.testing.assert_array_equal(blocks.slot[unions], blocks.slot[blocks.parts[unions]].min(1))


@given(SEEDS, st.sampled_from([1, 3]))
def test_pages_hold_each_cell_once_and_in_order_in_one_lane(seed, lanes):
    division, first, _ = random_division(seed)
    shape, subjects = Shape(40, lanes, 4, -(-division.slots // 4)), division.subjects(first)
    steps, continues = paginate(division.cells, division.blocks, subjects, shape)
    cell, to_go = (each.reshape(-1, lanes).T for each in (steps.cell, steps.to_go))
    for begin, end in subjects:
        lane, step = np.nonzero((cell >= begin) & (cell < end) & (to_go == 0))
        assert len(set(lane)) == 1
        np.testing.assert_array_equal(cell[lane, step], np.arange(begin, end))
        assert continues[step[0] // 40 : step[-1] // 40].all()
    lives = (division.blocks.dropped - division.blocks.placed).sum()
    assert np.count_nonzero(steps.block >= 0) == lives


def test_one_long_subject_does_not_pad_the_others():
    first = np.append(np.arange(3000) % 3 == 0, np.arange(1000) == 0)
    division = divide(even_cells(1 * ~first, np.zeros(4000, bool))[0], first, None)
    subjects = division.subjects(first)
    pages = paged(division, subjects, fitted_shape(division, subjects, 3)).pages
    assert pages.steps.cell.size < 1.25 * len(first)


def test_a_short_length_keeps_its_digits_late_in_a_long_record():
    widths = np.tile([1e9, 1e-9, 0.3], 1000)
    time = running(widths, np.zeros((3000, 0), bool))[0]
    np.testing.assert_allclose(between(time[:-1], time[1:]), widths, 1e-13)


def items(model, data):
    """How many blocks have their laws evaluated on the planner's first guess."""
    record = make_record(model, data)
    problem = host_problem(model, data, record)
    planner = plan(problem, data, record, 1e-6)
    workers = Sweeper(problem, planner.divide(planner.first_guess()))._workers
    pages = (workers.ready(n).page for n in range(len(workers.course.pages.continues)))
    return sum(len(np.unique(index[index > 1])) for index in (p.slots.items.index for p in pages))


def test_a_gap_that_allows_no_jump_costs_one_item():
    laws = {edge: ct.Weibull(shape=2, scale=9) for edge in [(0, 1), (1, 2), (0, 2)]}
    times = np.random.default_rng(0).random(30).cumsum()
    assert items(ct.Model(ct.CompetingRisks(laws)), ct.Data(times, np.zeros(30))) == 29


def test_regular_sampling_shares_its_items():
    chain = ct.Chain([[0, 1], [1, 0]], [ct.Weibull(shape=2, scale=1)] * 2)
    model, random = ct.Model(chain, ct.Normal(mean=[0, 1], sd=1)), np.random.default_rng(0)
    times, values = 0.1 * np.arange(1000), random.normal(size=1000)
    jittered = ct.Data(times + random.uniform(0, 1e-3, 1000), values)
    assert items(model, ct.Data(times, values)) < items(model, jittered) / 3
