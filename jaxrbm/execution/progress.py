"""The progress bar, and the warning about a job that will take long."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

import jax

from jaxrbm.errors import AccuracyWarning
from jaxrbm.shapes import PyTree

if TYPE_CHECKING:
    from tqdm import tqdm

_LONG = 1800.0  # seconds, beyond which a job gets a warning
_MOST_SHOWN = 0.99  # of the bar, while a job runs
_SETTLED_SECONDS, _SETTLED_WORK = 2.0, 2**25  # before both, a forecast is mostly noise


def progress_bar(wanted: bool | None, **options: PyTree) -> "tqdm[NoReturn]":
    """A bar on standard error. By default it appears on a terminal or in a notebook, after a second."""
    from tqdm import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        options["delay"] = 1.0
    return tqdm(disable=not wanted or jax.process_index() > 0, leave=False, **options)


class Forecast:
    """Shows how long one job has left, and warns once if that is long and no time limit will end it sooner."""

    def __init__(self, progress: bool | None, max_seconds: float | None):
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = progress_bar(progress, total=1.0, bar_format=layout, miniters=0)
        self._may_warn = max_seconds is None or max_seconds >= _LONG
        self._began = time.monotonic()

    def close(self) -> None:
        self._bar.close()

    def update(self, work: float, remaining: Callable[[], float], rate: float, is_foreseen: bool) -> None:
        """Take in the station-steps done, a function for those to come, and how many are done in a second.

        Args:
            is_foreseen: whether the steps to come reach to the job's end, and not only to its first estimate.
        """
        may_warn = self._may_warn and time.monotonic() > self._began + _SETTLED_SECONDS and work > _SETTLED_WORK
        if self._bar.disable and not may_warn:
            return
        left = remaining()
        seconds = left / rate if rate else 0.0
        has_forecast = is_foreseen and rate > 0
        # A bias that shows only later adds work that nothing foretells, so the forecast is a lower bound.
        text = f"{_duration(max(seconds, 1))} or more left" if has_forecast else "no forecast yet"
        share_done = min(work / max(work + left, 1), _MOST_SHOWN) if has_forecast else 0.0
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(share_done - self._bar.n)
        if may_warn and seconds > _LONG:
            self._may_warn = False
            warnings.warn(
                f"by its samples so far, this job will take about {_duration(seconds)} here. Loosen the tolerance, "
                "set max_seconds, or press Ctrl-C to take what has been computed.",
                AccuracyWarning,
                stacklevel=2,
            )


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
