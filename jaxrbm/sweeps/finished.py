"""The finished jobs of a shard, in a few flat arrays that are quick to add to and to save."""

from __future__ import annotations

import struct
from collections.abc import Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxrbm.shapes import Document, Stored

Item = TypeVar("Item", bound=Hashable)

# What is kept of a job. `labels` and `reason` are places in lists, and `first` is the place of its first row.
_FIELDS = {
    "job": "q",
    "seed": "q",
    "gaussians": "q",
    "first": "q",
    "exact": "q",
    "traces": "q",
    "labels": "i",
    "reason": "i",
    "run": "i",
    "converged": "?",
}
_PACKED = struct.Struct("<" + "".join(_FIELDS.values()))
_JOB = np.dtype([(name, f"<{code}") for name, code in _FIELDS.items()])
_NUMBER = np.dtype("<f8")


class Labels(NamedTuple):
    """What a job's rows are of. Most jobs of a sweep have the same.

    Attributes:
        outputs: a name or a number for each row.
        times: the time of each row, or None in the long run.
        dtype: the model's type of float, or None for a point that was refused.
    """

    outputs: tuple[object, ...]
    times: tuple[float | None, ...] | None
    dtype: str | None


class Answer(NamedTuple):
    """What a job found."""

    labels: Labels
    numbers: Float[np.ndarray, "rows columns"]
    converged: bool
    reason: str
    gaussians: int


class Seal(NamedTuple):
    """Two short digests of what a job computes: the `exact` and the `traces` of an `Identity`."""

    exact: int = 0
    traces: int = 0


class _Distinct(Generic[Item]):
    """A list that holds each item once."""

    def __init__(self, items: Iterable[Item] = ()):
        self._places = {item: place for place, item in enumerate(items)}

    def place_of(self, item: Item) -> int:
        return self._places.setdefault(item, len(self._places))

    def to_list(self) -> list[Item]:
        return list(self._places)


class Finished:
    """Jobs in the order in which they finished.

    Args:
        columns: the names of the numbers in a row.
    """

    def __init__(self, columns: tuple[str, ...]):
        self.columns = columns
        self._jobs = bytearray()
        self._numbers = bytearray()
        self._labels = _Distinct[Labels]()
        self._reasons = _Distinct[str]()

    def __len__(self) -> int:
        return len(self._jobs) // _JOB.itemsize

    def add(self, job: int, seed: int, run: int, seal: Seal, answer: Answer) -> None:
        """Keep a job. Only the last line makes it count, so an interrupt leaves it wholly in or wholly out."""
        first = len(self._numbers) // (_NUMBER.itemsize * len(self.columns))
        self._numbers += np.asarray(answer.numbers, _NUMBER).tobytes()
        labels = self._labels.place_of(answer.labels)
        reason = self._reasons.place_of(answer.reason)
        self._jobs += _PACKED.pack(job, seed, answer.gaussians, first, *seal, labels, reason, run, answer.converged)

    @property
    def jobs(self) -> np.ndarray:
        """A copy of the jobs, as a structured array."""
        return np.frombuffer(self._jobs.copy(), _JOB)

    @property
    def numbers(self) -> Float[np.ndarray, "rows columns"]:
        """A copy of the rows."""
        return np.frombuffer(self._numbers.copy(), _NUMBER).reshape(-1, len(self.columns))

    @property
    def labels(self) -> list[Labels]:
        return self._labels.to_list()

    @property
    def reasons(self) -> list[str]:
        return self._reasons.to_list()

    def reseal(self, seals: np.ndarray) -> None:
        """Replace the seals of all the jobs by these rows."""
        jobs = self.jobs
        jobs["exact"], jobs["traces"] = seals.T
        self._jobs = bytearray(jobs.tobytes())

    def to_dict(self) -> Document:
        jobs = self.jobs
        fields = {name: jobs[name] for name in _FIELDS}
        return {"jobs": fields, "numbers": self.numbers, "labels": self.labels, "reasons": self.reasons}

    @classmethod
    def from_dict(cls, columns: tuple[str, ...], stored: Stored) -> Finished:
        finished = cls(columns)
        jobs = np.zeros(len(stored["jobs"]["job"]), _JOB)
        for name in _FIELDS:
            jobs[name] = stored["jobs"][name]
        finished._jobs += jobs.tobytes()
        finished._numbers += np.asarray(stored["numbers"], _NUMBER).tobytes()
        finished._reasons = _Distinct(stored["reasons"])
        finished._labels = _Distinct(
            Labels(tuple(outputs), times and tuple(times), dtype) for outputs, times, dtype in stored["labels"]
        )
        return finished
