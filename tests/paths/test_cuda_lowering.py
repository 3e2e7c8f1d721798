"""What can be checked of a GPU without one: the program that JAX would hand to it."""

import re

import jax
import jax.export
import numpy as np
import pytest

from jaxrbm import RBM, AccuracyWarning, AdaptiveMLMC, expectation, families, plan, simulate, solve_lcp
from jaxrbm.estimators.problem import Problem
from jaxrbm.paths import dynamics
from jaxrbm.paths.phases import Kernel, Phase, backward, differentiable, forward, over_lanes
from tests.helpers import float64, line_matrix

D = 41
MODELS = {
    "dense": lambda: families.symmetric(D).dense(),
    "low rank": lambda: families.symmetric(D),
    "sparse": lambda: RBM(-np.ones(D), reflection=line_matrix(D), factor=line_matrix(D)),
}
KERNELS = [Kernel("single"), Kernel("controlled"), Kernel("coupled"), Kernel("grid", 20), Kernel("look", 0)]


def lowered(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    assert all("HIGHEST, HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert not re.search(r"[<x]f64>|callback|outfeed|infeed", text)
    return text


@pytest.mark.parametrize("form", MODELS)
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.kind)
def test_kernels_and_their_gradients(form, kernel):
    inputs = Problem(MODELS[form](), None, 0).source(np.zeros(D), np.zeros(D), 8, controlled=True).inputs
    setting = Phase(kernel, 0, 4, 0.1, (2, 2)).setting(np.float32)
    setting = setting._replace(step=np.ones(2, np.float32), softness=np.ones((2, 2), np.float32))
    paths, keys = (np.zeros((2, D, 8), np.float32),) * 2, np.zeros((2, 2, 8), np.uint32)
    total = jax.tree.map(lambda x: np.stack([x, x]), differentiable(inputs))
    adjoint = (paths, total, np.ones((2, D), np.float32))
    with float64(True):  # where a stray Python float could widen the arithmetic
        texts = [lowered(over_lanes(forward, kernel, "shared"), inputs, keys, setting, paths, np.int32(0), np.int32(4))]
        if kernel.kind != "controlled":
            texts.append(
                lowered(
                    over_lanes(backward, kernel, "shared"),
                    inputs._replace(inverse=None),
                    keys,
                    setting,
                    paths,
                    np.int32(0),
                    adjoint,
                )
            )
    for text in texts:
        assert form == "dense" or f"{D}x{D}x" not in text
        if kernel.kind != "look":
            assert (f"{D}x{D}x" in text) == (form == "dense")
            assert "dot_general" in text or form == "sparse"


def test_the_public_pure_functions():
    model = families.harrison_tandem()
    with pytest.warns(AccuracyWarning):
        fixed = plan(model, lambda y: y[0], rtol=0.2, method=AdaptiveMLMC(levels=2))
    assert "dot_general" in lowered(jax.grad(lambda m: expectation(m, lambda y: y[0], fixed, 0)), model)
    assert "dot_general" in lowered(lambda m: simulate(m, horizon=1, step=0.5).Y, model)
    assert "dot_general" in lowered(lambda r, x: solve_lcp(r, x).y, model.reflection, model.drift)
    assert "dot_general" in lowered(dynamics.prepare, families.symmetric(D))
