"""The seeded corpus of real queues and their Brownian models, which is kept in experiments/output between runs."""

import concurrent.futures
import pickle
import tempfile

import numpy as np

from experiments.support import event_simulation, random_queues
from experiments.support.common import EXPERIMENTS, compile_c

# Each part's generator, its seeds, and the visits that are simulated for each station.
PARTS = {
    "fitting networks": (random_queues.fitting_network, range(500), 2e6),
    "fitting wide networks": (random_queues.wide_network, range(500, 620), 1e6),
    "fitting shops": (random_queues.shop, range(1000, 1040), 2e6),
}
BROWNIAN_RTOL = 0.02


def _kept(name, make):
    path = EXPERIMENTS / "output" / "corpus" / name.replace(" ", "-")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def model_of(arguments):
    import jaxrbm

    return (jaxrbm.Shop if "products" in arguments else jaxrbm.Network)(**arguments)


def simulated(part, count=None, workers=2):
    """The event simulation of each member of a part, or of its first `count`."""
    generate, seeds, visits = PARTS[part]

    def one(seed):
        arguments = generate(seed)
        stations = len(arguments.get("stations") or arguments["servers"])
        return _kept(
            f"{part} {seed} queues", lambda: event_simulation.simulate(program, arguments, visits * stations, seed)
        )

    with tempfile.TemporaryDirectory() as folder, concurrent.futures.ThreadPoolExecutor(workers) as pool:
        program = compile_c("queues", folder)
        return list(pool.map(one, seeds[:count]))


def brownian(part, count=None):
    """Each member's model, with the mean, low and high of its Brownian waits; None where the model is refused."""
    import jaxrbm

    def solve(seed):
        try:
            waits = jaxrbm.analyze(
                model_of(generate(seed)), rtol=BROWNIAN_RTOL, seed=seed, max_seconds=60, simulate=False
            ).waiting_time
        except jaxrbm.InputError:
            return None
        return np.array([waits.value, waits.low, waits.high])

    generate, seeds, _ = PARTS[part]
    waits = [_kept(f"{part} {seed} brownian", lambda seed=seed: solve(seed)) for seed in seeds[:count]]
    return [(model_of(generate(seed)), found) for seed, found in zip(seeds, waits)]
