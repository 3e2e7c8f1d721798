"""Predictions for unseen shops with priorities and for closed networks, beside an independent simulation in C."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxrbm
from experiments.support.common import SUPPORT, Experiment

run = Experiment("priorities", __doc__, models={"type": int, "default": 80, "help": "half of them are closed"})
EVENTS = 10**5 if run.quick else 15 * 10**6
SCVS = [0.0, 0.25, 0.5, 1.0, 1.0, 2.0]
warnings.simplefilter("ignore", jaxrbm.AccuracyWarning)


def random_shop(random):
    """Pools, breakdowns, rework and routes that return, with loads from 0.5 to 0.92."""
    d = int(random.integers(2, 6))
    stations = [
        {"name": str(i), "servers": int(random.choice([1, 1, 2, 4])), "preemptive": random.random() < 0.4}
        for i in range(d)
    ]
    for station in stations:
        if random.random() < 0.3:
            station |= {"mtbf": 30.0, "mttr": random.uniform(0.5, 3)}
    products = []
    for number in range(random.integers(2, 4)):
        steps = [
            {"station": str(i), "mean_service_time": 0.01 * random.uniform(0.5, 2), "service_scv": random.choice(SCVS)}
            | ({"rework": 0.15} if random.random() < 0.2 else {})
            | ({"priority": int(random.integers(3))} if random.random() < 0.2 else {})
            for i in (random.permutation(d) if number == 0 else random.integers(d, size=random.integers(1, 5)))
        ]
        arrivals = {"arrival_rate": random.uniform(0.2, 0.5), "arrival_scv": random.choice(SCVS[1:])}
        products.append({"name": f"p{number}", "priority": int(random.integers(3)), "steps": steps} | arrivals)
    shop = jaxrbm.Shop(stations, products)
    return shop.with_service_time(shop.service_time * random.uniform(0.5, 0.92, d) / shop.utilization)


def random_closed(random):
    """A cycle with some other routes, pools, a delay and breakdowns."""
    d = int(random.integers(2, 9))
    routing = np.roll(np.eye(d), 1, axis=1) + random.random((d, d)) * (random.random((d, d)) < 0.25)
    servers = np.append(1, random.choice([1, 1, 1, 2, 4, np.inf], d - 1))
    net = jaxrbm.Network(mean_service_time=1.0, routing=routing / routing.sum(axis=1, keepdims=True), population=1)
    breaks = (random.random(d) < 0.2) & np.isfinite(servers)
    return net.replace(
        mean_service_time=np.minimum(servers, 5) * random.uniform(0.6, 1, d) * net.throughput.max() / net.throughput,
        service_scv=random.choice(SCVS, d),
        servers=servers,
        mtbf=30.0 * breaks,
        mttr=2.0 * breaks,
        population=int(random.choice([3, 6, 12, 25, 50])),
    )


def simulated_in_c(program, net, random):
    """Each class's throughput and wait, and their standard errors. Each law is of one of three families, at random."""
    is_shop = isinstance(net, jaxrbm.Shop)
    classes = len(net.mean_service_time)
    rates, scvs = np.zeros(classes), np.ones(classes)
    if is_shop:
        rates[net.first_steps], scvs[net.first_steps] = net.arrival_rate, net.arrival_scv
    nothing = np.zeros(net.dim)
    of_stations = [np.nan_to_num(net.servers, posinf=0), (is_shop and net.preemptive) or nothing]
    of_stations += [nothing if x is None else x for x in (net.mtbf, net.mttr)]
    of_classes = [net.step_stations, net.priority] if is_shop else [np.arange(classes), nothing]
    of_classes += [net.mean_service_time, net.service_scv, random.integers(3, size=classes)]
    of_classes += [rates, scvs, random.integers(3, size=classes)]
    routing = net.step_routing.to_scipy().toarray() if is_shop else np.asarray(net.routing) * (1 + 1e-9)
    numbers = [
        net.dim,
        classes,
        EVENTS,
        net.population or 0,
        random.integers(10**6),
        *np.column_stack(of_stations).flat,
    ]
    text = " ".join(f"{x:.12g}" for x in [*numbers, *np.column_stack([*of_classes, routing]).flat])
    printed = subprocess.run(program, input=text, capture_output=True, text=True, check=True).stdout
    batches = np.array(printed.split(), float).reshape(-1, classes, 2).T
    return batches.mean(axis=-1), batches.std(axis=-1, ddof=1) / np.sqrt(batches.shape[-1])


def compared(number, figure, found, brownian, truths, errors, loads):
    """A row for each entry. A wait's error is taken of the wait and a fiftieth of a service."""
    is_wait = figure != "throughput"
    for k, (truth, error, (load, service)) in enumerate(zip(truths, errors, loads)):
        size = truth + is_wait * service / 50
        row = {
            "model": number,
            "figure": figure,
            "load": load,
            "source": str(found.source[k]),
            "truth_error": error / size,
        }
        # The range is for the truth, of which the C has only an estimate.
        reach = np.hypot(np.where(truth > found.value[k], found.high[k], found.low[k]) - found.value[k], 1.645 * error)
        row["held"] = None if np.isnan(reach) else bool(abs(found.value[k] - truth) <= reach + 1e-6 * size)
        yield row | {"error": abs(found.value[k] - truth) / size, "brownian_error": abs(brownian[k] - truth) / size}


rows, refused = [], 0
with tempfile.TemporaryDirectory() as folder:
    program = Path(folder) / "priorities"
    subprocess.run(["gcc", "-O2", SUPPORT / "priorities.c", "-o", program, "-lm"], check=True)
    for number in range(2 if run.quick else run.options.models):
        random = np.random.default_rng([35, number])
        try:
            net = random_closed(random) if number % 2 else random_shop(random)
            found = jaxrbm.analyze(net, rtol=0.01 if number % 2 else 0.05, max_seconds=60)
        except jaxrbm.InputError as error:
            print(number, error)
            refused += 1
            continue
        means, errors = simulated_in_c(program, net, random)
        if number % 2:
            rough = jaxrbm.analyze(net, rtol=0.03, simulate=False, max_seconds=20).predicted
            brownian = np.where(rough.throughput.source == "brownian", rough.throughput.value, np.nan)
            loads = [(found.utilization.max(), 0)]
            rows += compared(
                number, "throughput", found.predicted.throughput, brownian, means[0, :1], errors[0, :1], loads
            )
        else:
            is_seen = (net.waits_by_step.per_state > 0) & (found.step_wait is not None)
            brownian = np.where(is_seen, found.step_wait.value if is_seen.any() else 0, np.nan)
            loads = zip(net.utilization[net.step_stations], net.step_service[0])
            rows += compared(number, "wait", found.predicted.step_wait, brownian, means[1], errors[1], loads)
        print(number, rows[-1], flush=True)

summary = {"refused": refused}
for figure in ("wait", "throughput"):
    own = [row for row in rows if row["figure"] == figure]
    held = [row["held"] for row in own if row["held"] is not None]
    summary[figure] = {"count": len(own), "ranges": len(held), "held": np.mean(held)}
    summary[figure] |= {f"error_{q}": np.percentile([row["error"] for row in own], q) for q in (50, 90)}
    for low, high in ((0, 0.7), (0.7, 0.85), (0.85, 1.01)):
        errors = [
            row["brownian_error"] for row in own if low <= row["load"] < high and np.isfinite(row["brownian_error"])
        ]
        summary[figure][f"brownian_{low}"] = (len(errors), np.median(errors or [np.nan]))
run.save(rows, **summary)
