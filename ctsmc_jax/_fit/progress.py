"""How long a fit may take, and what it says on standard error meanwhile."""

import math
import sys
import time

import jax
import numpy as np

from .._errors import ModelError

# Seconds before the first report and between reports: on a screen, and in a log file.
_ON_SCREEN, _IN_LOG = (1.0, 0.2), (15.0, 15.0)


class OutOfTime(Exception):
    """Ends a search whose `seconds` are spent."""


class Progress:
    """A screen gets one line that is rewritten, and a log file a new line now and then.

    Args:
        shown: True to report from the start, False never to, and None once the fit is long.
    """

    def __init__(self, shown: bool | None, seconds: float | None) -> None:
        numeric = isinstance(seconds, int | float | np.number) and not isinstance(seconds, bool)
        if seconds is not None and not (numeric and seconds > 0):
            raise ModelError(f"seconds is {seconds!r:.80}; give a positive number, or None")
        in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        self._screen = in_notebook or bool(sys.stderr and sys.stderr.isatty())
        wait, self._every = _ON_SCREEN if self._screen else _IN_LOG
        silent = sys.stderr is None or (jax.process_index() > 0 if shown is None else not shown)
        self.seconds, self._began = seconds, time.monotonic()
        self._due = math.inf if silent else 0.0 if shown else wait
        self._evaluations, self._best, self._width = 0, -math.inf, 0
        self.stage, self.can_stop = "", False

    def is_late(self) -> bool:
        return self.seconds is not None and time.monotonic() - self._began > self.seconds

    def tick(self) -> None:
        """Before a sweep that only this process makes, which must not leave the others waiting."""
        self._report()
        if self.can_stop and self.is_late() and jax.process_count() == 1:
            raise OutOfTime

    def evaluated(self, log_likelihood: float) -> None:
        self._evaluations += 1
        self._best = log_likelihood if log_likelihood > self._best else self._best
        self._report()

    def _report(self) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed < self._due or not self._evaluations:
            return
        self._due = elapsed + self._every
        line = (
            f"fit: {elapsed:.0f} s, {self.stage}, {self._evaluations} evaluations, "
            f"best log-likelihood {self._best:.3f}"
        )
        self._width = max(self._width, len(line))
        sys.stderr.write(f"\r{line:{self._width}}" if self._screen else f"{line}\n")
        sys.stderr.flush()

    def close(self) -> None:
        if self._screen and self._width:
            sys.stderr.write(f"\r{'':{self._width}}\r")
            sys.stderr.flush()
