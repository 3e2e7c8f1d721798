"""What is predicted for the real queues."""

from __future__ import annotations

from typing import NamedTuple

from jaxrbm.report.ranges import Range
from jaxrbm.shapes import Document, Stored


class _Unpacked(NamedTuple):
    waiting_time: Range
    number_in_system: Range
    sojourn_time: Range
    flow_time: Range | None
    work_in_process: Range | None
    no_range: dict[str, str]


class Prediction(_Unpacked):
    """The real queues' measures. It unpacks into the first six.

    Attributes:
        waiting_time, number_in_system: at each station. A delay's jobs are its occupancy.
        sojourn_time: of a job through the whole network, or with a population of its cycle.
        flow_time, work_in_process: of each product of a shop. The first is the time of its finished units.
        no_range: by station, why its range is not known.
        throughput, loss: the jobs that each station serves, and turns away, in a unit of time.
        blocked: the share of its servers' time for which each station is blocked.
        served_within, wait_percentile: each station's service levels, if they were asked for.
        step_wait: each step's time at its station outside service, in a shop.
    """

    throughput: Range | None = None
    loss: Range | None = None
    blocked: Range | None = None
    served_within: Range | None = None
    wait_percentile: Range | None = None
    step_wait: Range | None = None

    @classmethod
    def of(cls, figures: dict[str, Range], no_range: dict[str, str]) -> Prediction:
        prediction = cls(*(figures.get(name) for name in cls._fields[:-1]), no_range)  # type: ignore[arg-type,call-arg]
        vars(prediction).update({name: x for name, x in figures.items() if name not in cls._fields})
        return prediction

    def to_dict(self) -> Document:
        return {name: dict(vars(x)) if isinstance(x, Range) else x for name, x in (self._asdict() | vars(self)).items()}

    @classmethod
    def from_dict(cls, stored: Stored) -> Prediction:
        return cls.of(
            {name: Range.from_dict(x) for name, x in stored.items() if x and name != "no_range"}, stored["no_range"]
        )
