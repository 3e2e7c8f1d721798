"""The cells of an ordinary notebook on five stations, in which compiling is most of the time."""

import json
import time

import jax
import jax.monitoring
import jax.numpy as jnp
import numpy as np

import jaxrbm

ROUTING = np.eye(5, k=1) * 0.8 + np.eye(5, k=-4) * 0.2


def shop(speeds, routing=ROUTING):
    """Stations in a line with some rework, each with its own spare speed."""
    reflection = np.eye(len(routing)) - routing.T
    return jaxrbm.RBM(-reflection @ speeds, (reflection + reflection.T) * 0.75, reflection)


def cells():
    """Each cell by its name, in the order in which they are run."""
    speeds, holding = np.array([1.0, 0.8, 1.2, 0.9, 1.1]), np.array([1.0, 2.0, 1.0, 3.0, 2.0])
    model = shop(speeds)

    def cost(y, speeds):
        return holding @ y + speeds.sum()

    def slope_under_jit():
        plan = jaxrbm.plan(model, jnp.sum, rtol=0.03)
        slope = jax.jit(jax.grad(lambda speeds, key: jaxrbm.expectation(shop(speeds), jnp.sum, plan, key)))
        return slope(speeds, jax.random.key(0)).block_until_ready()

    return {
        "means": lambda: jaxrbm.estimate(model),
        "a function": lambda: jaxrbm.estimate(model, lambda y: holding @ y),
        "a second function": lambda: jaxrbm.estimate(model, lambda y: jnp.sum(y**2), rtol=0.02),
        "another size": lambda: jaxrbm.estimate(shop(np.ones(6), 0.8 * np.eye(6, k=1))),
        "a quantile": lambda: jaxrbm.quantiles(model, 0.9, rtol=0.02),
        "a gradient": lambda: jaxrbm.gradient(shop, speeds, jnp.sum, rtol=0.05),
        "a second gradient": lambda: jaxrbm.gradient(shop, speeds, cost, rtol=0.05),
        "draws": lambda: jaxrbm.sample(model, 2000),
        "finite times": lambda: jaxrbm.estimate(model, at=[0.5, 2.0, 8.0], y0=2 * np.ones(5), rtol=0.02),
        "a sweep": lambda: jaxrbm.sweep(lambda x: shop(x * speeds), {"x": [0.8, 1.0, 1.2, 1.4]}, jnp.sum, rtol=0.02),
        "jit(grad(expectation))": slope_under_jit,
        "a search": lambda: jaxrbm.optimize(shop, speeds, cost, steps=10, rtol=0.03),
    }


def timed_cells():
    """Run the cells. Returns the seconds of each, the programs that it compiled, and how many of those are kernels."""
    names, rows = [], []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for name, cell in cells().items():
        names.clear()
        began = time.monotonic()
        cell()
        kernels = sum("advance" in program or "_paths" in program for program in names)
        rows.append({"cell": name, "seconds": time.monotonic() - began, "programs": len(names), "kernels": kernels})
        rows[-1]["ended"] = time.time()
    return rows


if __name__ == "__main__":
    print(json.dumps(timed_cells()))
