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
# Each station has linked lists of jobs: those that are blocked from entering it, and a queue for each priority.
# Its queues are a range, the first served first. All the lists of blocked jobs come last.
STATION = _record("servers room busy present first_queue last_queue", "pace changed job_time blocked_time")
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

# Only a model with priorities has the next two. A class has its failures here if its station preempts.
ORDER = _record("queue preempts", "mtbf mttr")
# A job that has been interrupted has work `left`. Its `stage` says what its next event is.
PROGRESS = _record("stage", "left")
TO_END, TO_FAIL, TO_QUEUE = range(3)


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
    orders: np.ndarray | None,
    progress: np.ndarray | None,
    until: float,
) -> int:
    """Run until a time, or until a stream of draws or the room for jobs is used up. Returns which it was.

    A job that finds its next station full keeps its server. One that goes back to its own station keeps its place.
    The helpers are closures, which Numba inlines: passing arrays to functions would double the time.

    Args:
        due, due_job: a heap of the events to come. A negative job stands for an arrival of the class -1 - job.
        wait_bins: a histogram of each station's waits, one after another.
        orders, progress: by class and by job, or None without priorities. Numba then drops the code that reads them.
    """
    run = runs[0]
    blocked_lines = len(lines) - len(stations)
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
        time = -1.0
        if job != NOBODY or here != NOBODY:
            if job != NOBODY:
                run["entering"] = NOBODY
                here = classes[jobs[job]["kind"]]["station"]
                queue = here
                if orders is not None and progress is not None:
                    order = orders[jobs[job]["kind"]]
                    queue = order["queue"]
                    if progress[job]["stage"] == TO_QUEUE:  # it was interrupted, and is first in its queue again
                        jobs[job]["since"] = run["now"]
                        jobs[job]["behind"] = lines[queue]["first"]
                        if lines[queue]["first"] == NOBODY:
                            lines[queue]["last"] = job
                        lines[queue]["first"] = job
                        queue = NOBODY
                    elif (
                        order["preempts"]
                        and stations[here]["busy"] == stations[here]["servers"]
                        and run["leaving"] != here
                    ):
                        # The victim is the working job of the last queue that joined it last. All events are
                        # searched: those of this station's later ranks are in the queues after `queue`, up to its last.
                        victim = NOBODY
                        latest = math.inf
                        worst = queue
                        for place in range(run["events"] if queue < stations[here]["last_queue"] else 0):
                            other = due_job[place]
                            if other >= 0 and progress[other]["stage"] != TO_QUEUE and due[place] > run["now"]:
                                its_queue = orders[jobs[other]["kind"]]["queue"]
                                is_later = its_queue == worst and jobs[other]["since"] > latest
                                if (its_queue > worst or is_later) and its_queue <= stations[here]["last_queue"]:
                                    victim = place
                                    latest = jobs[other]["since"]
                                    worst = its_queue
                        if victim != NOBODY:  # its event comes at once
                            other = due_job[victim]
                            progress[other]["left"] += due[victim] - run["now"]
                            progress[other]["stage"] = TO_QUEUE
                            while victim > 0:
                                due[victim] = due[(victim - 1) >> 1]
                                due_job[victim] = due_job[(victim - 1) >> 1]
                                victim = (victim - 1) >> 1
                            due[0] = run["now"]
                            due_job[0] = other
                if queue != NOBODY:
                    join(queue, job)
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

            queue = here
            if orders is not None:
                queue = station["first_queue"]
                while lines[queue]["first"] == NOBODY and queue < station["last_queue"]:
                    queue += 1
            job = lines[queue]["first"]
            if job != NOBODY and station["busy"] < station["servers"]:
                lines[queue]["first"] = jobs[job]["behind"]
                station["busy"] += 1
                stream = jobs[job]["kind"]
                if progress is not None and progress[job]["stage"] == TO_QUEUE:  # it resumes
                    classes[stream]["waited"] += run["now"] - jobs[job]["since"]
                    stream = NOBODY
                    time = progress[job]["left"]
                    progress[job]["left"] = 0.0
                    progress[job]["stage"] = TO_END
                if stream != NOBODY:
                    count_wait(here, job)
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
            elif orders is not None and progress is not None and progress[job]["stage"] != TO_END:
                if progress[job]["stage"] == TO_FAIL:  # a server under repair cannot be preempted
                    time = -orders[jobs[job]["kind"]]["mttr"] * math.log(1.0 - draws[choices["cursor"]])
                    choices["cursor"] += 1
                    progress[job]["stage"] = TO_QUEUE
                else:
                    run["entering"] = job
                    run["leaving"] = classes[jobs[job]["kind"]]["station"]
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
        if time >= 0.0:
            if orders is not None and progress is not None and job >= 0 and progress[job]["stage"] == TO_END:
                mtbf = orders[jobs[job]["kind"]]["mtbf"]
                if mtbf > 0.0:
                    to_failure = -mtbf * math.log(1.0 - draws[choices["cursor"]])
                    choices["cursor"] += 1
                    if to_failure < time:
                        progress[job]["left"] = time - to_failure
                        progress[job]["stage"] = TO_FAIL
                        time = to_failure
            schedule(run["now"] + time, job)
            if stream != NOBODY and streams[stream]["cursor"] == streams[stream]["end"]:
                break
    return OUT_OF_DRAWS


# The arguments of `advance` before `orders` are flat arrays of these types.
ARRAYS = (RUN, STATION, LINE, CLASS, ROUTE, STREAM, JOB, np.float64, np.float64, np.int64, np.float64, np.float64)
