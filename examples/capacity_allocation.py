"""Share a budget of service capacity among 20 stations, so that jobs pass fastest.

On a Jackson network Kleinrock's square-root rule is exact, and the search should find it. With unequal
variability the rule is only a guess, and the search should beat it.

    python examples/capacity_allocation.py [--quick] [--plot FILE]
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxrbm

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true")
parser.add_argument("--plot", default="capacity_allocation.png")
options = parser.parse_args()
d, steps = (2, 10) if options.quick else (20, 60)

generator = np.random.default_rng(0)
routing = 0.3 * np.roll(np.eye(d), 1, axis=1) + 0.2 * np.roll(np.eye(d), 7, axis=1)
jackson = jaxrbm.Network(generator.permutation(np.geomspace(0.2, 5, d)), 0.01, routing)
uneven = jackson.replace(service_scv=np.resize([0.1, 6.0], d))
flow = jackson.throughput
spare = 0.2 * flow.sum()  # the budget, beyond what the traffic itself takes
kleinrock = spare * np.sqrt(flow) / np.sqrt(flow).sum()

figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
for (name, net), (left, right) in zip({"Jackson": jackson, "unequal variability": uneven}.items(), axes):

    def build(extra, net=net):
        return net.replace(mean_service_time=1 / (flow + extra))

    def sojourn(y, extra, build=build):
        return build(extra).sojourn_time(y)

    start = spare * flow / flow.sum()  # every station at the same load
    found = jaxrbm.optimize(build, start, sojourn, budget=spare, bounds=(0.01, None), steps=steps, chains=64)
    rule = jaxrbm.estimate(build(kleinrock), lambda y, sojourn=sojourn: sojourn(y, kleinrock))
    for label, result in (("search", found.final), ("square-root rule", rule)):
        print(f"{name}, {label}: {result.value:.3f} ({result.low:.3f} to {result.high:.3f})")
    if net is jackson:
        exact = [
            np.sum(flow / extra) / net.arrival_rate.sum() for extra in (start, np.asarray(found.params), kleinrock)
        ]
        print("Jackson, by the exact formula: start {:.4f}, search {:.4f}, rule {:.4f}".format(*exact))

    found.plot(left).axhline(rule.value, color="tab:red", linestyle=":", label="square-root rule")
    left.set(title=name, ylabel="time through the network")
    left.legend()
    right.plot(np.sort(flow), np.sort(kleinrock), ":", color="tab:red")
    right.scatter(flow, found.params, c=np.where(net.service_scv > 1, "tab:orange", "tab:blue"))
    right.set(xlabel="throughput (orange: erratic service)", ylabel="spare capacity")
figure.savefig(options.plot, dpi=100)
