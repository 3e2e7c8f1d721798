"""What can be checked of a GPU without one: the plan's results on a CPU, and the programs that JAX would hand over."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm import RBM, AccuracyWarning, AdaptiveMLMC, InputError, families
from jaxrbm.compiling import Size, shape_of
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.execution import devices, driver, lanes, launch, programs, reducing
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.runner import Runner
from jaxrbm.functions import traces
from jaxrbm.paths.schedule import Phase, Resolution, Schedule
from tests.helpers import assert_covers, float64, line_matrix

D = 41
TANDEM = families.harrison_tandem()
MODELS = {
    "small": lambda: TANDEM,
    "dense": lambda: families.symmetric(D).dense(),
    "low rank": lambda: families.symmetric(D),
    "sparse": lambda: RBM(-np.ones(D), reflection=line_matrix(D), factor=line_matrix(D)),
}
SPECIAL = {
    "box": lambda: TANDEM.replace(upper=[2, 3]),
    "controlled": lambda: jaxrbm.ControlledRBM(lambda y, w: -1 - w @ y, np.eye(2), np.eye(2)),
    "both signs": lambda: RBM([-1, -1], np.eye(2), [[1, 0.5], [-0.5, 1]]),
}


@pytest.fixture(autouse=True)
def gpu_plan(monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", "gpu")


@pytest.fixture
def small_launches(monkeypatch):
    """Launches that a CPU runs quickly. A GPU's hold far more paths than these tests need."""
    monkeypatch.setattr(devices, "_GPU_NUMBERS", 2**9)
    monkeypatch.setenv("JAXRBM_LANES", "4")


def lowered(function, *arguments):
    """The program for CUDA, which must have no loop of traced length, no branch and no TF32 product."""
    steps = traces.read(jax.make_jaxpr(function)(*arguments)).walk()
    traced = {step.name for step in steps if not step.settings.get("branches_platforms")}
    assert not traced & {"while", "cond"}
    text = re.sub(r"loc\(.*", "", jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module())
    assert all("HIGHEST, HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert not re.search(r"[<x]f64>|callback|outfeed|infeed", text)
    return text


class Seen(Exception):
    pass


def calls_until(monkeypatch, job, last):
    """The first call of each program, up to that of `last`. None is run: each gives zeros."""
    calls = {}

    def watched(own, program, static, *arguments):
        if own.site.cancel.is_set():  # a launch that an earlier test abandoned
            raise lanes.Cancelled
        function = lanes.compiled(program, static, own.site, len(arguments)).jitted.__wrapped__
        calls.setdefault(program, (function, *arguments))
        if program is last:
            raise Seen
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *arguments))

    monkeypatch.setattr(lanes.Lanes, "call", watched)
    with pytest.raises(Seen):
        job()
    return list(calls.values())


def first_call(monkeypatch, job):
    return calls_until(monkeypatch, job, programs.ADVANCE)[0]


def scaled(model):
    return lambda x: jax.tree.map(lambda leaf: x * leaf, model)


# Each job with the last program that it is followed to.
JOBS = {
    "estimate": (
        lambda model: jaxrbm.estimate(model, lambda y: np.ones((3, model.dim), np.float32) @ y),
        programs.FOLD,
    ),
    "paper": (lambda model: jaxrbm.estimate(model, method=jaxrbm.RandomizedMLMC(0.3)), programs.ADVANCE),
    "sweep": (lambda model: jaxrbm.sweep(lambda: model, {}, replications=2), programs.ADVANCE),
    "reverse": (lambda model: jaxrbm.gradient(model, lambda y: y[0]), programs.PULL_PATHS),
    "forward": (lambda model: jaxrbm.gradient(scaled(model), 1.0, lambda y: y[0]), programs.PUSH_CORRECTION),
}


# Forward mode has the products of reverse mode, so one form is enough for it.
@pytest.mark.parametrize(
    ("job", "form"), [(job, form) for job in JOBS for form in MODELS if job != "forward" or form == "low rank"]
)
def test_kernels_are_fit_for_a_gpu(monkeypatch, form, job):
    model, (run, last) = MODELS[form](), JOBS[job]
    calls = calls_until(monkeypatch, lambda: run(model), last)
    with float64(job == "paper"):  # where a stray Python float could widen the arithmetic
        text = "".join(lowered(*call) for call in calls)
    assert (f"{D}x{D}x" in text) == (form == "dense")


@pytest.mark.parametrize("form", SPECIAL)
def test_boxes_and_controlled_drifts_need_no_host_either(monkeypatch, form):
    assert "stablehlo" in lowered(*first_call(monkeypatch, lambda: jaxrbm.estimate(SPECIAL[form]())))


def test_an_ensemble_needs_no_host_either(monkeypatch):
    job = make_job(pose(TANDEM, lambda y: y.sum() > 20, 0), None, 0.1, 0.0)
    job.state = job.asked.scouting.at_depth(job.state, 20.0)
    assert "sort" in lowered(*first_call(monkeypatch, lambda: driver.Driver().finish(job)))


def test_the_public_pure_functions():
    with pytest.warns(AccuracyWarning):
        fixed = jaxrbm.plan(TANDEM, lambda y: y[0], rtol=0.2, method=AdaptiveMLMC(levels=2))
    assert "dot_general" in lowered(jax.grad(lambda m: jaxrbm.expectation(m, lambda y: y[0], fixed, 0)), TANDEM)
    assert "dot_general" in lowered(lambda m: jaxrbm.simulate(m, horizon=1, step=0.5).Y, TANDEM)


def test_both_plans_draw_the_same_paths(monkeypatch):
    method, values = jaxrbm.RandomizedMLMC(0.1, 0.25, N=500), []
    for plan in ("gpu", "cpu"):
        monkeypatch.setenv("JAXRBM_PLAN", plan)
        values.append(jaxrbm.estimate(TANDEM, method=method).value)
    np.testing.assert_allclose(*values, rtol=1e-4)


def test_a_sweeps_models_share_launches_and_keep_their_own_results(monkeypatch, small_launches):
    def build(back):
        return RBM([back - 1, 0], np.eye(2), [[1, -back], [-1, 1]])

    run, samplers = launch.Launch.run, []
    monkeypatch.setattr(launch.Launch, "run", lambda s: (samplers.append({b.sampler for b in s.batches}), run(s))[1])
    table = jaxrbm.sweep(build, {"back": [0.0, 0.4]}, lambda y: y[0], rtol=0.05)
    assert len(samplers[0]) == 2
    for row in table:
        alone = jaxrbm.estimate(build(row["back"]), lambda y: y[0], rtol=0.05, seed=row["seed"])
        assert row["value"] == pytest.approx(alone.value, rel=1e-5)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_jacobian_with_more_rows_than_one_call_takes(small_launches, mode):
    def build(p):
        return TANDEM.replace(drift=p.prod() * TANDEM.drift)

    g = jaxrbm.gradient(build, np.ones(5), lambda y: jnp.append(y, y.sum()), rtol=0.05, mode=mode)
    assert g.converged and g.settings["plan"] == "gpu"
    means = np.array([[0.5], [0.75], [1.25]])
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, -means, 0.055 * means)


def test_a_gradient_has_one_kernel_each_way_and_its_plan_agrees(monkeypatch, small_launches):
    """The fit of its control variates and its check by differences run on the gradient's own kernels."""
    call, kernels = lanes.Lanes.call, set()

    def watched(own, program, static, *arguments):
        if program.size == Size.KERNEL:
            kernels.add((program, static, shape_of(arguments)))
        return call(own, program, static, *arguments)

    monkeypatch.setattr(lanes.Lanes, "call", watched)
    g = jaxrbm.gradient(TANDEM, lambda y: y[1], rtol=0.3, method=AdaptiveMLMC(iterations=2, levels=2))
    assert len(kernels) == 2
    slopes = jax.grad(jaxrbm.expectation)(TANDEM, lambda y: y[1], g.plan, 0)
    np.testing.assert_allclose(slopes.drift, g.gradient.drift, rtol=1e-3)


def test_cpu_options_go_to_the_cpu_alone():
    for platform, plan in (("gpu", "gpu"), ("gpu", "cpu")):
        options = devices.compiler_options(platform, devices.Strategy(plan), devices.Effort.FULL)
        assert all(name.startswith("xla_gpu_") for name in options)
    assert "xla_disable_hlo_passes" not in devices.compiler_options("cpu", devices.Strategy("gpu"), devices.Effort.FULL)
    assert "xla_disable_hlo_passes" in devices.compiler_options("cpu", devices.Strategy("cpu"), devices.Effort.FULL)


@pytest.mark.parametrize(("blocks", "widths"), [(16, {8}), (4096, {32})])
def test_a_launch_widens_only_if_that_pays_for_compiling(monkeypatch, blocks, widths):
    seen = set()
    monkeypatch.setattr(launch.Launch, "run", lambda own: seen.add(own.count) or [None] * len(own.batches))
    problem = pose(TANDEM, None, 0)
    sampler = problem.sampler(problem.scales.starts)
    schedule = Schedule((Phase(0, blocks, Resolution(0.1, 1)),))
    batches = [Batch(sampler, schedule, 0, n * sampler.width, sampler.width, None) for n in range(32)]
    with Runner(shared=True) as runner:
        assert len(list(runner.run(batches, lambda: False))) == 32
    assert seen == widths


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", "tpu")
    with pytest.raises(InputError, match="JAXRBM_PLAN"):
        jaxrbm.estimate(TANDEM)


@pytest.mark.parametrize("f", [None, lambda y: 1e4 + y[:1] * y[1:]], ids=["the state", "far from 0"])
def test_the_sums_of_a_device_are_those_of_the_host(monkeypatch, small_launches, f):
    def swept(least_numbers):
        monkeypatch.setattr(reducing, "_LEAST_NUMBERS", least_numbers)
        return jaxrbm.sweep(lambda x: TANDEM.replace(drift=x * TANDEM.drift), {"x": [1.0, 2.0]}, f, rtol=0.05)

    on_host, fetch, fetched = swept(np.inf), launch.Launch.fetch, []
    monkeypatch.setattr(launch.Launch, "fetch", lambda *given: fetched.append(1) or fetch(*given))
    on_device = swept(0)
    assert not fetched and not jax.config.jax_enable_x64
    for column in ("value", "stderr", "bias"):
        np.testing.assert_allclose(on_device[column], on_host[column], rtol=1e-4)


def test_a_device_leaves_paths_on_which_f_fails_to_the_host(monkeypatch, small_launches):
    monkeypatch.setattr(reducing, "_LEAST_NUMBERS", 0)
    table = jaxrbm.sweep(
        lambda x: TANDEM.replace(drift=x * TANDEM.drift), {"x": [1.0, 100.0]}, lambda y: (2 - y[0]) ** 0.5, rtol=0.05
    )
    assert "NaN on a simulated path" in table["reason"][0] and table["converged"][1]
