"""Concrete data: the host feeds pages to one compiled program, from a thread for each core.

The program knows the model's structure and the page's shape, and nothing of the data's size, the
history's length or the rules. Runs of pages that no subject connects go to different threads.
"""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._compile import compiler_options, lenient
from .layout.page import Page, page_of
from .method import Inputs, Method
from .scaled import Seen
from .sweeps import Course, Report, Sums, at_steps, cross, in_lanes, unless_idle

# A course that is swept again and again keeps this many bytes of its pages ready.
_MOST_KEPT = 1 << 28
_LOCK = threading.Lock()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each has a pool of its own."""
    return concurrent.futures.ThreadPoolExecutor(max(_cores(), jax.local_device_count()), "ctsmc")


@contextlib.contextmanager
def _settings(device: Any) -> Iterator[None]:
    """JAX's settings belong to a thread. Sweeps on the host are in float64."""
    with jax.enable_x64(True), jax.default_device(device):
        yield


def in_background(work: Callable[[], Any]) -> concurrent.futures.Future:
    """On a thread of its own, which may itself wait for the pool."""
    future, device = concurrent.futures.Future(), jax.default_device.value

    def run() -> None:
        try:
            with _settings(device):
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future


def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The function of every item, on all cores. The first goes alone, since it may compile."""
    found, waiting = {}, list(enumerate(items))[::-1]

    def work(most: int = len(items)) -> None:
        try:
            for _ in range(most):
                if (item := _next(waiting)) is None:
                    return
                found[item[0]] = function(item[1])
        except BaseException:
            waiting.clear()
            raise

    work(1)
    helpers = [in_background(work) for _ in range(min(_cores(), len(waiting)) - 1)]
    work()
    for helper in helpers:
        helper.result()
    return [found[index] for index in range(len(items))]


def _next(waiting: list[Any]) -> Any:
    try:
        return waiting.pop()
    except IndexError:
        return None


@functools.lru_cache(maxsize=64)
def _program(rest: tuple, structure: Any, report: Report | None) -> Callable[..., tuple]:
    """Both sweeps over a page, of which the backward one runs only if `both` asks for it."""

    def page_sweeps(
        arrays: list, state: Any, weights: Any, page: Page, inputs: Inputs, both: Any
    ) -> tuple:
        leaves = [old if new is None else new for new, old in zip(arrays, rest, strict=True)]
        method = jax.tree.unflatten(structure, leaves)
        state, seen, trace = cross(method, state, page, inputs)
        if report is None:
            return state, None, seen, Sums()

        def back(weights: Any) -> tuple[Any, Sums]:
            assert report is not None
            weights, passage = method.backward(weights, page, trace)
            return weights, report(method, page, inputs, passage)

        weights, found = unless_idle(both, back, weights)
        return state, weights, seen, found

    return jax.jit(lenient(page_sweeps), compiler_options=compiler_options())


class _Ready(NamedTuple):
    """A page, and for each kind of sum its owners and where each owner's steps begin."""

    page: Page
    placed: Page
    owners: list[tuple[np.ndarray, np.ndarray]]


class Workers:
    """Sweeps one course. With `again`, the pages are kept for the next sweep."""

    def __init__(self, course: Course, lanes: int, again: bool = False) -> None:
        self.course, self.lanes, self._room = course, lanes, _MOST_KEPT * again
        self._kept: dict[int, _Ready] = {}
        ends = np.flatnonzero(~course.pages.continues) + 1
        self._runs = [range(*pair) for pair in zip([0, *ends[:-1]], ends, strict=True)]

    def by_lane(self, by_step: np.ndarray) -> np.ndarray:
        if self.lanes == 1:
            return by_step
        split = by_step.reshape(-1, self.lanes, *by_step.shape[1:])
        return split.swapaxes(0, 1).reshape(by_step.shape)

    def ready(self, number: int) -> _Ready:
        if number in self._kept:
            return self._kept[number]
        course = self.course
        steps = type(course.pages.steps)(
            *(None if s is None else s[number] for s in course.pages.steps)
        )
        page, owners = page_of(course.timeline, steps, self.lanes, course.itemising), []
        for owner in map(self.by_lane, course.owners(page, steps)):
            begins = np.append(0, np.flatnonzero(owner[1:] != owner[:-1]) + 1)
            owners.append((owner[begins], begins))
        if self._room <= 0 or jax.local_device_count() > 1:
            return _Ready(page, page, owners)
        self._room -= sum(leaf.nbytes for leaf in jax.tree.leaves(page))
        self._kept[number] = _Ready(page._replace(slots=None), jax.device_put(page), owners)
        return self._kept[number]

    def sweep(
        self, method: Method, inputs: Inputs, report: Report | None, both: bool = True
    ) -> tuple[Seen, Sums]:
        """As `sweeps.sweep`. Without `both` the report's program runs, but only forwards."""
        job, chosen = _Job(self, method, inputs, report, both), jax.default_device.value
        spread = chosen is None and len(self._runs) > 1 and jax.local_device_count() > 1
        devices = itertools.cycle(jax.local_devices() if spread else [chosen])
        try:
            list(_pool(os.getpid()).map(job.work, self._runs, devices))
        finally:
            job.stopped = True
        (seen, by_stop), *others = jax.tree.map(lambda total: total[:-1], job.totals)
        return seen, Sums(by_stop, *others)


class _Job:
    """One sweep under way. Runs hold different subjects, so their threads add to different rows."""

    def __init__(
        self, workers: Workers, method: Method, inputs: Inputs, report: Report | None, both: bool
    ) -> None:
        leaves, structure = jax.tree.flatten(method)
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        with _LOCK:  # or two threads would each make a program, and compile it
            self._program = _program(rest, structure, report)
        self._workers, self._inputs, self._both = workers, inputs, both and report is not None
        self._state, weights = in_lanes(method.begin(), workers.lanes)
        self._weights, self.stopped, self.totals = None if report is None else weights, False, []

    def _call(self, number: int, state: Any, weights: Any, both: bool) -> tuple:
        if self.stopped:
            raise concurrent.futures.CancelledError
        ready = self._workers.ready(number)
        given = ready.placed, at_steps(self._inputs, ready.page), np.bool_(both)
        return ready, *self._program(self._arrays, state, weights, *given)

    def _results(self, run: range) -> Iterator[tuple[_Ready | None, Seen, Sums]]:
        """Where both sweeps are wanted, the way forwards only finds the state before each page."""
        state, weights, starts = self._state, self._weights, [self._state]
        for number in run[:-1] if self._both else run:
            ready, state, _, seen, _ = self._call(number, state, weights, False)
            starts += [state] * self._both
            yield None if self._both else ready, seen, Sums()
        for number in reversed(run) if self._both else ():
            ready, _, weights, seen, found = self._call(number, starts.pop(), weights, True)
            yield ready, seen, found

    def _add(self, ready: _Ready, seen: Seen, found: Sums) -> None:
        parts = (seen, found.by_stop), found.by_subject, found.by_cell
        with _LOCK:
            self.totals = self.totals or list(map(_room_for, parts, self._workers.course.sizes))
        for total, part, (owner, begins) in zip(self.totals, parts, ready.owners, strict=True):
            for whole, own in zip(jax.tree.leaves(total), jax.tree.leaves(part), strict=True):
                whole[owner] += np.add.reduceat(self._workers.by_lane(np.asarray(own)), begins)

    def work(self, run: range, device: Any) -> None:
        with _settings(device), np.errstate(all="ignore"):
            for ready, seen, found in _one_behind(self._results(run)):
                if ready is None:
                    seen.offset.block_until_ready()
                else:
                    self._add(ready, seen, found)


def _room_for(parts: Any, size: int) -> Any:
    """With a spare row for padding."""
    return jax.tree.map(lambda part: np.zeros((size + 1, *part.shape[1:]), part.dtype), parts)


def _one_behind(results: Iterable[Any]) -> Iterator[Any]:
    """A result is handed on once the next is under way, so the host and the program overlap."""
    waiting: collections.deque = collections.deque()
    for result in results:
        waiting.append(result)
        if len(waiting) > 1:
            yield waiting.popleft()
    yield from waiting
