"""The event loop, and the records that it works on. `machine_code.py` compiles it.

It is written to compile quickly: it allocates nothing, draws no random number, and does each thing in one place.
It reads no constant from another file, so this file's text is all that its cached machine code depends on.
"""

import math

import numpy as np

NOBODY = -1  # in place of a job, a station or a stream
ON_TIME, OUT_OF_DRAWS, OUT_OF_ROOM = range(3)  # why the loop returns
BINS_AN_OCTAVE = 16
LEAST_OCTAVE = -14  # of a wait over the time between services. The first bin is for no wait
BINS = 1 + 40 * BINS_AN_OCTAVE


def _record(integers: str, floats: str) -> np.dtype:
    fields = [(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in floats.split()]
    return np.dtype(fields, align=True)


# The run's one record. `entering` is a job that is about to join a station, and `leaving` is a station that a job has
# just left. `unused` is the first free job record. `watched` is the station whose occupancy is counted.
RUN = _record("events entering leaving unused watched bins_waits", "now within")
# Each station has two linked lists of jobs: its queue, and the jobs that are blocked from entering it.
STATION = _record("servers room busy present", "pace changed job_time blocked_time")
LINE = _record("first last", "")
# A class is a station of a network, or a step of a shop. Its routes are a range of the routes' records.
CLASS = _record("station first_route last_route", "starts waited on_time lost")
# A route's chance is summed with those of its class's earlier routes. A target of NOBODY is the exit.
ROUTE = _record("target", "summed_chance")
# The streams are each class's services, then each class's gaps between arrivals, and last the choices of route.
# A stream's unused draws are those from `cursor` to `end`.
STREAM = _record("cursor end", "count total squares")
# `since` is when the job began to wait or to be blocked. `onward` is the class that a blocked job is to become.
JOB = np.dtype([("kind", np.int32), ("onward", np.int32), ("behind", np.int32), ("since", np.float64)], align=True)


def advance(
    runs: np.ndarray,
    stations: np.ndarray,
    lines: np.ndarray,
    classes: np.ndarray,
    routes: np.ndarray,
    streams: np.ndarray,
    jobs: np.ndarray,
    draws: np.ndarray,
    due: np.ndarray,
    due_job: np.ndarray,
    wait_bins: np.ndarray,
    occupancy: np.ndarray,
    until: float,
) -> int:
    """Run until a time, or until a stream of draws or the room for jobs is used up. Returns which it was.

    A job that finds its next station full keeps its server. One that goes back to its own station keeps its place.
    The helpers are closures, which Numba inlines: passing arrays to functions would double the time.

    Args:
        due, due_job: a heap of the events to come. A negative job stands for an arrival of the class -1 - job.
        wait_bins: a histogram of each station's waits, one after another.
    """
    run = runs[0]
    blocked_lines = len(stations)
    gap_streams = len(classes)
    choices = streams[2 * gap_streams]

    def schedule(time: float, job: int) -> None:
        place = run["events"]
        run["events"] = place + 1
        while place > 0:
            above = (place - 1) >> 1
            if due[above] <= time:
                break
            due[place] = due[above]
            due_job[place] = due_job[above]
            place = above
        due[place] = time
        due_job[place] = job

    def drop_first_event() -> None:
        count = run["events"] - 1
        run["events"] = count
        time = due[count]
        place = 0
        below = 1
        while below < count:
            below += due[below + 1] < due[below]
            if due[below] >= time:
                break
            due[place] = due[below]
            due_job[place] = due_job[below]
            place = below
            below = 2 * place + 1
        due[place] = time
        due_job[place] = due_job[count]
        due[count] = math.inf

    def join(number: int, job: int) -> None:
        line = lines[number]
        if line["first"] == NOBODY:
            line["first"] = job
        else:
            jobs[line["last"]]["behind"] = job
        line["last"] = job
        jobs[job]["behind"] = NOBODY
        jobs[job]["since"] = run["now"]

    def count_jobs(number: int, change: int) -> None:
        station = stations[number]
        passed = run["now"] - station["changed"]
        station["job_time"] += station["present"] * passed
        if number == run["watched"]:
            most = len(occupancy) - 1
            occupancy[station["present"] if station["present"] < most else most] += passed
        station["changed"] = run["now"]
        station["present"] += change

    def count_wait(number: int, job: int) -> None:
        wait = run["now"] - jobs[job]["since"]
        kind = classes[jobs[job]["kind"]]
        kind["starts"] += 1.0
        kind["waited"] += wait
        kind["on_time"] += wait <= run["within"]
        if run["bins_waits"]:
            place = 1.0 + BINS_AN_OCTAVE * (math.log2(wait * stations[number]["pace"] + 1e-300) - LEAST_OCTAVE)
            place = place if place > 0.0 else 0.0
            wait_bins[number * BINS + (int(place) if place < BINS else BINS - 1)] += 1.0

    def chosen_route(kind: int) -> int:
        low = classes[kind]["first_route"]
        high = classes[kind]["last_route"]
        chance = draws[choices["cursor"]]
        choices["cursor"] += low < high
        while low < high:
            middle = (low + high) >> 1
            if chance < routes[middle]["summed_chance"]:
                high = middle
            else:
                low = middle + 1
        target: int = routes[low]["target"]
        return target

    # Each pass does one thing: a job enters, or one leaves, or the next event comes. Then at most one event is
    # scheduled, so the loop can stop after any pass.
    while choices["cursor"] < choices["end"]:
        job = run["entering"]
        here = run["leaving"]
        stream = NOBODY
        if job != NOBODY or here != NOBODY:
            if job != NOBODY:
                run["entering"] = NOBODY
                here = classes[jobs[job]["kind"]]["station"]
                join(here, job)
                change = 1
            else:
                run["leaving"] = NOBODY
                stations[here]["busy"] -= 1
                change = -1
            count_jobs(here, change)
            station = stations[here]

            # The place that a job leaves lets a blocked job in, which leaves a place in turn.
            job = lines[blocked_lines + here]["first"]
            if job != NOBODY and station["present"] < station["room"]:
                held = jobs[job]
                lines[blocked_lines + here]["first"] = held["behind"]
                run["entering"] = job
                run["leaving"] = classes[held["kind"]]["station"]
                stations[run["leaving"]]["blocked_time"] += run["now"] - held["since"]
                held["kind"] = held["onward"]

            job = lines[here]["first"]
            if job != NOBODY and station["busy"] < station["servers"]:
                lines[here]["first"] = jobs[job]["behind"]
                station["busy"] += 1
                count_wait(here, job)
                stream = jobs[job]["kind"]
        else:
            if due[0] >= until:
                return ON_TIME
            if run["unused"] == NOBODY:
                return OUT_OF_ROOM
            run["now"] = due[0]
            job = due_job[0]
            drop_first_event()
            if job < 0:
                kind = -1 - job
                stream = gap_streams + kind
                station = stations[classes[kind]["station"]]
                if station["present"] < station["room"]:
                    run["entering"] = run["unused"]
                    new = jobs[run["unused"]]
                    new["kind"] = kind
                    run["unused"] = new["behind"]
                else:
                    classes[kind]["lost"] += 1.0
            else:
                served = jobs[job]
                here = classes[served["kind"]]["station"]
                onward = chosen_route(served["kind"])
                run["leaving"] = here
                if onward == NOBODY:
                    served["behind"] = run["unused"]
                    run["unused"] = job
                else:
                    there = classes[onward]["station"]
                    if there == here or stations[there]["present"] < stations[there]["room"]:
                        served["kind"] = onward
                        run["entering"] = job
                    else:
                        served["onward"] = onward
                        run["leaving"] = NOBODY
                        join(blocked_lines + there, job)

        if stream != NOBODY:
            source = streams[stream]
            time = draws[source["cursor"]]
            source["cursor"] += 1
            source["count"] += 1.0
            source["total"] += time
            source["squares"] += time * time
            schedule(run["now"] + time, job)
            if source["cursor"] == source["end"]:
                break
    return OUT_OF_DRAWS


# The arguments of `advance` before the last are flat arrays of these types.
ARRAYS = (RUN, STATION, LINE, CLASS, ROUTE, STREAM, JOB, np.float64, np.float64, np.int64, np.float64, np.float64)
