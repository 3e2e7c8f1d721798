"""The Brownian model's waits beside simulated queues and QNA, on networks that are not Jackson."""

import tempfile

import numpy as np

import jaxrbm
from experiments.common import HERE, Experiment, compile_c, panels
from experiments.queue_rivals import c_waits, ciw_waits, qna_waits
from jaxrbm import Network


def line(loads, arrival_scv, service_scv):
    return Network(np.eye(len(loads))[0], loads, np.eye(len(loads), k=1), arrival_scv, service_scv)


NETWORKS = {
    "two stations, 0.7, smooth": line([0.7, 0.7], 0.25, 0.25),
    "nine stations, constant arrivals": line([0.6] * 8 + [0.9], 0, 1),
    "nine stations, bursty arrivals": line([0.6] * 8 + [0.9], 8, 1),
    "line, 0.85 0.97 0.9, mixed": line([0.85, 0.97, 0.9], 2, [0.25, 1, 0.5]),
    "erratic then constant, 0.9": line([0.9, 0.9], 1, [4, 0]),
    "feedback, 0.9 0.8": Network([1, 0], [0.45, 0.4], [[0, 1], [0.5, 0]], 4, [0.25, 2]),
    "factory example, 0.76 to 0.88": jaxrbm.load(HERE.parent / "examples" / "factory.toml"),
}

run = Experiment("queues", __doc__)
ciw_visits, c_visits = (2000, 10**6) if run.quick else (200_000, 6 * 10**7)
rows = []
with tempfile.TemporaryDirectory() as folder:
    program = compile_c("queues", folder)
    for name, net in list(NETWORKS.items())[: 1 if run.quick else None]:
        visits = net.throughput / net.arrival_rate.sum()  # so that a product with waits is a job's total wait
        long, (short, seconds) = c_waits(program, net, c_visits), ciw_waits(net, ciw_visits)
        truth, truth_half = (long @ visits).mean(), 2.09 * (long @ visits).std(ddof=1) / len(long) ** 0.5
        jaxrbm.analyze(net, rtol=0.5)  # compiles
        ours = jaxrbm.analyze(net).waiting_time
        # Ciw's own batches are too short to show a slow queue's variance, so the long run's is scaled to its speed.
        ciw_seconds = seconds / (1.05 * ciw_visits) * c_visits * (truth_half / truth / 0.01) ** 2
        row = {"network": name, "wait": truth, "half": truth_half, "ciw": (short @ visits).mean()}
        row |= {"ciw_half": 2.09 * (short @ visits).std(ddof=1) / len(short) ** 0.5}
        for method, waits in (("rbm", ours.value), ("qna", qna_waits(net))):
            errors = waits / long.mean(axis=0) - 1
            row |= {
                f"{method}_error": waits @ visits / truth - 1,
                f"{method}_worst": errors[np.abs(errors).argmax()],
            }
        row |= {"seconds": ours.seconds, "ciw_seconds": ciw_seconds, "faster": ciw_seconds / ours.seconds}
        rows.append(row | {"ciw_seconds_by_its_batches": seconds * (row["ciw_half"] / row["ciw"] / 0.01) ** 2})
        print(rows[-1], flush=True)

figure, ax = panels()
places = np.arange(len(rows))
for shift, method, label in ((-0.2, "rbm", "jaxrbm"), (0.2, "qna", "QNA")):
    ax.barh(places + shift, [100 * row[f"{method}_error"] for row in rows], 0.4, label=label)
ax.set_yticks(places, [row["network"] for row in rows], fontsize=8)
ax.set_xlabel("error in a job's total wait, %")
ax.invert_yaxis()
ax.legend()
run.save(rows, figure)
