"""The random times and choices of one replication. NumPy draws them ahead, and the event loop uses them up."""

import numpy as np
from jaxtyping import Float, Int

from jaxrbm.queues.records.times import CONSTANT, EXPONENTIAL, GAMMA, LOGNORMAL, OWN, PHASES, UNKNOWN, Sampler
from jaxrbm.queues.simulation import events
from jaxrbm.queues.simulation.layout import Layout
from jaxrbm.queues.theory.flows import quotient

Streams = Int[np.ndarray, " streams"]
Times = Float[np.ndarray, " draws"]

FACTORS = 4  # groups of times whose families vary apart: the arrivals, and the services of every third class
_AHEAD = 2**17  # draws, which last for a few milliseconds
_LEAST_AHEAD = 32  # for each stream, on average


def stream_sizes(layout: Layout) -> Streams:
    """How many draws each stream holds, so that all last about equally long."""
    classes = layout.class_and_route_records[0]
    choosing = layout.flow[classes["last_route"] > classes["first_route"]].sum()
    choosing += layout.flow[layout.is_preempted & (layout.mtbf > 0)].sum()  # their times to failure
    rates = np.r_[layout.flow, layout.arrival_rate, choosing]
    expected = rates / rates.sum() * max(_AHEAD, _LEAST_AHEAD * len(rates))
    return np.asarray(expected + 4 * np.sqrt(expected) + 8, np.int64)


class Draws:
    """All the streams of one replication, which `events.STREAM` describes.

    Attributes:
        values: the draws of every stream, one stream after another.
        streams: the records by which the event loop reads them.
    """

    def __init__(self, layout: Layout, families: tuple[int, ...], generator: np.random.Generator):
        """A law that is not known is of one of the `UNKNOWN` families, by the entry of `families` for its factor."""
        self._layout = layout
        self._generator = generator
        self._mean = np.r_[layout.net.mean_service_time, quotient(1.0, layout.arrival_rate)]
        self._scv = np.r_[layout.net.service_scv, layout.arrival_scv]
        self._choose_laws(families)

        sizes = stream_sizes(layout)
        self.values = np.zeros(sizes.sum())
        self.streams = np.zeros(len(sizes), events.STREAM)
        self.streams["end"] = np.cumsum(sizes)
        self.streams["cursor"] = self.streams["end"]
        self._starts = self.streams["end"] - sizes
        self.renew()

    def _choose_laws(self, families: tuple[int, ...]) -> None:
        classes = self._layout.classes
        factors = np.r_[1 + np.arange(classes) % (FACTORS - 1), np.zeros(classes, int)]
        family = np.array(UNKNOWN)[np.array(families)[factors]]
        family[np.isclose(self._scv, 1)] = EXPONENTIAL
        family[(self._scv < 1e-12) | (self._mean == 0)] = CONSTANT
        self._samplers: dict[int, Sampler] = {}
        for (side, number), law in (self._layout.net.laws or {}).items():
            stream = number + classes * (side == "arrival")
            if np.isclose(self._scv[stream], law.scv):
                family[stream] = law.family
                if law.family == OWN and law.sampler is not None:
                    self._samplers[stream] = law.sampler
        # A group is drawn by one call. The last family has two forms, below an scv of 1 and above it.
        kinds = np.column_stack([family, (family == PHASES) & (self._scv < 1)])
        groups = [np.flatnonzero((kinds == kind).all(axis=1)) for kind in np.unique(kinds, axis=0) if kind[0] != OWN]
        groups += [np.array([stream]) for stream in self._samplers]
        self._groups = [(int(family[group[0]]), group) for group in groups]

    def renew(self) -> None:
        """Replace the draws that were used. The others are still independent of all that has happened."""
        used = self.streams["cursor"] - self._starts
        for family, group in self._groups:
            counts = used[group]
            times = np.repeat(self._mean[group], counts) * self._unit_times(family, group, counts)
            self._add_repairs(times, group, counts)
            self._place(times, group, counts)
        self.values[self._starts[-1] :][: used[-1]] = self._generator.random(used[-1])
        self.streams["cursor"] = self._starts

    def _unit_times(self, family: int, group: Streams, counts: Streams) -> Times | float:
        """So many times for each stream of a group, with the stream's scv and a mean of 1."""
        generator = self._generator
        total = int(counts.sum())
        scv = self._scv[group]
        if family == CONSTANT:
            return 1.0
        if family == OWN:
            return self._samplers[group[0]](generator, total)
        if family == EXPONENTIAL:
            return generator.standard_exponential(total)
        if family == GAMMA:
            shape = np.repeat(1 / scv, counts)
            return np.asarray(generator.standard_gamma(shape) / shape)
        if family == LOGNORMAL:
            sigma = np.repeat(np.sqrt(np.log1p(scv)), counts)
            return np.asarray(np.exp(sigma * (generator.standard_normal(total) - sigma / 2)))
        if scv[0] < 1:
            return np.asarray(1 + np.repeat(np.sqrt(scv), counts) * (generator.standard_exponential(total) - 1))
        common = np.repeat((1 + np.sqrt((scv - 1) / (scv + 1))) / 2, counts)
        chance_of_phase = np.where(generator.random(total) < common, common, 1 - common)
        return np.asarray(generator.standard_exponential(total) / (2 * chance_of_phase))

    def _add_repairs(self, times: Times, group: Streams, counts: Streams) -> None:
        """Lengthen the services by their repairs. Failures come only during work, and the job stays on its server."""
        layout = self._layout
        services = group[group < layout.classes]  # which come first in a group
        if not layout.mttr[services].any():
            return
        counts = counts[: len(services)]
        failure_rate = np.repeat(quotient(1.0 * ~layout.is_preempted[services], layout.mtbf[services]), counts)
        failures = self._generator.poisson(times[: len(failure_rate)] * failure_rate)
        hit = np.flatnonzero(failures)
        times[hit] += np.repeat(layout.mttr[services], counts)[hit] * self._generator.standard_gamma(failures[hit])

    def _place(self, times: Times, group: Streams, counts: Streams) -> None:
        """Write each stream's new times at its start."""
        firsts = np.cumsum(counts) - counts
        if len(group) <= 16:  # a copy for each stream is then quicker than an index for each draw
            for start, first, count in zip(self._starts[group], firsts, counts):
                self.values[start : start + count] = times[first : first + count]
        else:
            self.values[np.repeat(self._starts[group] - firsts, counts) + np.arange(len(times))] = times
