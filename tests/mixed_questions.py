"""Random questions that mix the library's features in one and two dimensions, each with its truth from a grid.

A `Template` fixes what is compiled: the formulas, the shapes and the parameters of a gradient. `draw` fills one with
random numbers, which decide the rest: the noise, the reflections, the starts and the units.

Each formula takes states with the coordinates on their last axis, and the question's numbers by name. Its `xp` is
`jax.numpy` for the library and `numpy` for the grid.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrbm
from tests import grid_solver

# The powers of length and of time in the unit of each number. The numbers that are not listed have no unit.
UNITS = {
    **dict.fromkeys(["size", "room", "second_room", "knee", "switch", "level", "second_level", "starts"], (1, 0)),
    **dict.fromkeys(["speed", "boost", "swing", "surge"], (1, -1)),
    **dict.fromkeys(["pull", "feed", "holding"], (0, -1)),
    **dict.fromkeys(["period", "change", "times"], (0, 1)),
    "variance": (2, -1),
}


def kink(y, t, numbers, xp):
    """Work abandons beyond a knee, and the first station feeds the last in proportion to its work up to the knee."""
    abandoning = numbers["pull"] * xp.maximum(y - numbers["knee"], 0)
    feeding = numbers["feed"] * xp.minimum(y[..., :1], numbers["knee"])
    return feeding * numbers["last"] - abandoning


def policy(y, t, numbers, xp):
    """The first station works more slowly while a weighted sum of the work is below a threshold."""
    is_slow = (y * numbers["watched"]).sum(axis=-1, keepdims=True) < numbers["switch"]
    return is_slow * numbers["boost"] * reflection(numbers, xp)[:, 0]


def wave(y, t, numbers, xp):
    """Arrivals to the first station rise and fall smoothly."""
    return numbers["swing"] * xp.sin(2 * np.pi * t / numbers["period"]) * numbers["first"]


def shift(y, t, numbers, xp):
    """Arrivals to the first station jump at a time."""
    return numbers["surge"] * (t < numbers["change"]) * numbers["first"]


def means(y, numbers, xp):
    """The state itself."""
    return y


def smooth(y, numbers, xp):
    """A product of coordinates plus a bump."""
    scaled = y / numbers["size"]
    return scaled[..., 0] * scaled[..., -1] + xp.exp(-scaled[..., 0])


def event(y, numbers, xp):
    """The total is above a level."""
    return y.sum(axis=-1) > numbers["level"]


def joint_event(y, numbers, xp):
    """The first coordinate is above a level and the last is below another. In one dimension that is a band."""
    return (y[..., 0] > numbers["level"]) & (y[..., -1] < numbers["second_level"])


def share_above(y, numbers, xp):
    """The share of the coordinates that are above a level."""
    return (y > numbers["level"]).mean(axis=-1)


def tariff(y, numbers, xp):
    """Two events, with weights of both signs."""
    return 2.0 * (y[..., 0] > numbers["level"]) - 0.5 * (y.sum(axis=-1) > numbers["second_level"])


def holding(y, numbers, xp):
    """A cost of holding work, which has the unit of a push's rate."""
    return numbers["holding"] * y.sum(axis=-1)


def idleness(y, pushes, numbers):
    """A price on the first station's idleness, which grows with the work at the last."""
    return pushes.lower[..., 0] * (1 + y[..., -1] / numbers["size"])


def loss(y, pushes, numbers):
    """A price on the pushes at the upper faces, less a smaller one on the last station's idleness."""
    return 3 * pushes.upper.sum(axis=-1) - 0.2 * pushes.lower[..., -1]


def reflection(numbers, xp):
    """The pushes at the lower faces. An idle station starves the other, or with a negative `back` helps it."""
    dim = len(numbers["first"])
    return xp.eye(dim) - numbers["route"] * np.eye(dim, k=-1) - numbers["back"] * np.eye(dim, k=1)


@dataclass(frozen=True)
class Template:
    """The part of a question that decides what is compiled.

    Attributes:
        dim: the number of coordinates.
        payoff: the part of f that depends on the state alone.
        terms: the formulas that are added to a constant drift.
        by: the names of the parameters of a gradient. With none, the question is for a value.
        box: whether the state has upper bounds.
        starts: the number of starts of a question at finite times. With none, the question is for the steady state.
        push_cost: the part of f that prices the pushes, if there is one.
        hides_jump: whether the library is left to find the drift's jump in time, and is not told it in `jumps`.
    """

    dim: int
    payoff: Callable
    terms: tuple[Callable, ...] = ()
    by: tuple[str, ...] = ()
    box: bool = False
    starts: int = 0
    push_cost: Callable | None = None
    hides_jump: bool = False

    def drift(self, y, t, numbers, xp):
        constant = numbers["speed"] * numbers["heading"] + xp.zeros_like(y)
        return sum((term(y, t, numbers, xp) for term in self.terms), constant)

    def coefficients(self, numbers, xp):
        """The model apart from its drift, as keywords that both solvers take."""
        keywords = {"covariance": numbers["variance"] * numbers["noise_shape"], "reflection": reflection(numbers, xp)}
        if self.box:
            keywords["upper"] = xp.stack([numbers["room"], numbers["second_room"]][: self.dim])
            keywords["upper_reflection"] = numbers["blocking"] * np.eye(self.dim, k=1) - xp.eye(self.dim)
        if shift in self.terms:
            keywords["jumps"] = xp.stack([numbers["change"]])
        return keywords

    @functools.cached_property
    def library_drift(self):
        """The drift with the signature that `ControlledRBM` takes."""
        if wave in self.terms or shift in self.terms:
            return lambda y, numbers, *, t: self.drift(y, t, numbers, jnp)
        return lambda y, numbers: self.drift(y, None, numbers, jnp)

    def library_model(self, numbers):
        keywords = self.coefficients(numbers, jnp)
        if self.hides_jump:
            del keywords["jumps"]
        if self.terms:
            return jaxrbm.ControlledRBM(self.library_drift, numbers, **keywords)
        return jaxrbm.RBM(numbers["speed"] * numbers["heading"], steady=not self.starts, **keywords)

    def library_f(self, numbers_from):
        """f with the signature that the library takes. `numbers_from(params)` gives all the question's numbers."""

        def plain(y, params):
            return self.payoff(y, numbers_from(params), jnp)

        def with_pushes(y, params, *, pushes):
            return plain(y, params) + self.push_cost(y, pushes, numbers_from(params))

        return with_pushes if self.push_cost else plain

    def grid_model(self, numbers):
        orthant = {"upper": np.full(self.dim, np.inf), "upper_reflection": -np.eye(self.dim)}
        keywords = orthant | self.coefficients(numbers, np)
        return grid_solver.Diffusion(lambda y, t: self.drift(y, t, numbers, np), **keywords)


# The order of the templates mixes the features, so that the first few seeds meet most of them.
TEMPLATES = [
    Template(2, joint_event, (policy,), box=True),
    Template(1, event, (shift,), by=("change", "level"), starts=1, hides_jump=True),
    Template(2, holding, box=True, push_cost=loss, by=("room", "route", "variance")),
    Template(2, share_above, (kink, wave), starts=3),
    Template(1, means, (policy,), by=("switch", "boost", "speed")),
    Template(2, share_above, by=("level", "speed")),
    Template(2, means, starts=1),
    Template(1, tariff, (kink, policy)),
    Template(2, means, (kink,), by=("knee", "pull", "starts"), starts=1),
    Template(2, holding, (policy,), push_cost=idleness),
    Template(1, joint_event, (wave,), box=True, by=("room", "swing", "level"), starts=3),
    Template(2, event, (policy,), by=("switch", "level")),
    Template(2, tariff, (policy, shift), box=True, starts=1, hides_jump=True),
    Template(1, holding, (policy,), box=True, push_cost=loss, by=("switch", "room")),
    Template(2, smooth, (kink,)),
    Template(2, joint_event, by=("level", "second_level", "route"), starts=3),
    Template(1, smooth, (policy, wave), starts=1),
    Template(2, means, (shift,), box=True, by=("change", "surge"), starts=1),
    Template(2, event),
    Template(1, tariff, (kink,), by=("level", "second_level", "knee")),
    Template(2, holding, (kink,), box=True, push_cost=loss),
    Template(2, smooth, (policy,), by=("switch", "variance"), starts=3),
    Template(1, event, (kink, shift), box=True, starts=3),
    Template(2, holding, push_cost=idleness, by=("speed", "route", "variance")),
    Template(2, event, box=True, starts=3),
    Template(1, tariff, (wave,), by=("period", "level"), starts=1),
    Template(2, means, (policy,)),
    Template(1, smooth, (policy, shift), by=("switch", "change", "starts"), starts=1, hides_jump=True),
    Template(1, means, starts=3),
    Template(2, share_above, (kink,), box=True, by=("level", "second_room", "pull")),
]
# A seed takes the entry at its remainder. A gradient costs many times more than a value, so it is drawn less often.
SCHEDULE = TEMPLATES + 2 * [template for template in TEMPLATES if not template.by]


class Answer(NamedTuple):
    """The library's result, and its numbers as rows: first the value, and then the derivative by each parameter."""

    result: jaxrbm.Result
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def half_width(self):
        return (self.high - self.low) / 2


@dataclass(frozen=True)
class Question:
    """A template with its numbers.

    Attributes:
        seed: that of the draw, and of the library's paths.
        template: the formulas and shapes.
        numbers: arrays by name, in the question's units.
        parameter_units: for each parameter of a gradient, the amount of its number that counts as 1.
        rtol: the relative tolerance.
        atol: the absolute tolerance, a small part of the natural scale of the answer.
        features: the names of all that the question mixes.
    """

    seed: int
    template: Template
    numbers: dict
    parameter_units: dict
    rtol: float
    atol: float
    features: tuple[str, ...]

    def answer(self, max_seconds=60):
        """The library's `Answer`. A refusal raises `jaxrbm.InputError`."""
        options = {"rtol": self.rtol, "atol": self.atol, "seed": self.seed, "max_seconds": max_seconds}
        if self.template.starts:
            options["at"] = self.numbers["times"]
            options["y0"] = self.numbers["starts"]
        return self._gradient(options) if self.template.by else self._estimate(options)

    def _estimate(self, options):
        template = self.template
        if not template.terms:  # A controlled model hands its own parameters to f.
            options = options | {"params": self.numbers}
        f = template.library_f(numbers_from=lambda params: params)
        result = jaxrbm.estimate(template.library_model(self.numbers), f, **options)
        return Answer(result, *(np.array([part], float) for part in (result.value, result.low, result.high)))

    def _gradient(self, options):
        template = self.template
        numbers = self.numbers
        units = self.parameter_units

        def numbers_from(params):
            return numbers | {name: params[name] * units[name] for name in template.by}

        def build(params):
            return template.library_model(numbers_from(params))

        def rows(value, gradient):
            return np.array([value, *(gradient[name] for name in template.by)], float)

        if "starts" in template.by:
            options = options | {"y0": lambda params: numbers_from(params)["starts"]}
        result = jaxrbm.gradient(build, self._params(), template.library_f(numbers_from), **options)
        value = rows(result.value, result.gradient)
        return Answer(result, value, rows(result.low, result.gradient_low), rows(result.high, result.gradient_high))

    def _params(self):
        """The parameters of the gradient. Each is one number, so that of a start is its largest coordinate."""
        return {name: self.numbers[name].max() / unit.max() for name, unit in self.parameter_units.items()}

    def truth(self, tolerance):
        """The grid's `Extrapolation`, in the rows of an `Answer`, refined toward an error of `tolerance`."""
        ends = self._grid_ends()
        point = np.array(list(self._params().values()))

        def value_at(point, cells):
            varied = {name: entry * self.parameter_units[name] for name, entry in zip(self.template.by, point)}
            return self._grid_value(self.numbers | varied, ends, cells)

        def rows(cells):
            # The step of the differences shrinks with the cells, so the extrapolation removes its error too.
            gradient = grid_solver.central_differences(lambda moved: value_at(moved, cells), point, 1 / cells)
            return np.array([value_at(point, cells), *gradient])

        if self.template.dim == 1:
            return grid_solver.refine(rows, tolerance, cells=20, most_cells=640)
        most_cells = 96 if self.template.starts else 192  # Finite times take many solves on each grid.
        return grid_solver.refine(rows, tolerance, cells=12, most_cells=most_cells)

    def _grid_value(self, numbers, ends, cells):
        template = self.template
        law = self._grid_law(numbers, ends, cells, numbers["times"])
        value = law.mean(lambda y: template.payoff(y, numbers, np))
        if template.push_cost:
            value += law.push_cost(lambda y, pushes: template.push_cost(y, pushes, numbers))
        return value

    def _grid_law(self, numbers, ends, cells, times):
        model = self.template.grid_model(numbers)
        focus = self.numbers["size"] + self._farthest_start()
        grid = grid_solver.Grid(np.where(np.isfinite(model.upper), model.upper, ends), focus, cells)
        if self.template.starts:
            return grid_solver.transient_law(model, grid, numbers["starts"], times)
        return grid_solver.steady_law(model, grid)

    def _farthest_start(self):
        return np.atleast_2d(self.numbers["starts"]).max(axis=0)

    def _grid_ends(self):
        """Where the grid cuts off each coordinate that has no bound."""
        numbers = self.numbers
        times = numbers["times"][-1] * np.array([0.1, 0.4, 1.0])
        guess = 1.4 * self._farthest_start() + 5 * numbers["size"]
        model = self.template.grid_model(numbers)
        if np.isfinite(model.upper).all():
            return model.upper

        def law_within(begins, ends):
            return self._grid_law(numbers, ends, 24, times)

        return grid_solver.far_enough(law_within, np.zeros_like(guess), guess, model)[1]

    def wanted_error(self, answer):
        """The error in the truth that is small enough to judge an answer: a fifth of each half-width.

        An interval that is narrower than a quarter of `atol` does not make the grid work harder.
        """
        return np.maximum(answer.half_width, self.atol / 4) / 5


def misses(answer, truth):
    """How far each number of an answer is from the truth, in half-widths. An interval holds if that is at most 1.

    The grid cannot judge an interval that is narrower than its own error, so the unit is at least twice that error. It
    also allows for round-off in single precision, since an answer that has no noise may have no width.
    """
    round_off = 1e-5 * np.abs(truth.value).max(axis=tuple(range(1, truth.value.ndim)), keepdims=True) + 1e-30
    unit = np.maximum(answer.half_width, 2 * truth.error) + round_off
    return np.abs(truth.value - (answer.low + answer.high) / 2) / unit


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def draw_model(rng, template):
    """The numbers of a model whose lengths and times are about 1. It is stable if the question is steady."""
    dim = template.dim
    numbers = {
        "size": 1.0,
        "first": np.eye(dim)[0],
        "last": np.eye(dim)[-1],
        "speed": rng.uniform(0.6, 1.5),
        "variance": rng.uniform(0.5, 2),
        "route": rng.uniform(0.2, 0.95),
        "back": rng.choice([0, rng.uniform(-0.4, 0.5)]),
        "room": log_uniform(rng, 1, 6),
        "second_room": log_uniform(rng, 1, 6),
        "blocking": rng.choice([0, rng.uniform(0.3, 0.9)]),
        "pull": log_uniform(rng, 0.3, 3),
        "feed": rng.uniform(0, 0.6),
        "boost": rng.uniform(0.5, 2.5),
        "watched": np.array([1, rng.choice([0, 1])])[:dim],
        "swing": rng.uniform(0.5, 2),
        "surge": rng.choice([-1, 1, 1]) * rng.uniform(0.8, 2.5),
        "holding": rng.uniform(0.1, 0.5),
    }
    ceiling = min(2.5, 0.8 * numbers["room"]) if template.box else 2.5
    numbers["knee"] = rng.uniform(0.4, ceiling)
    numbers["switch"] = rng.uniform(0.4, ceiling)

    correlation = rng.uniform(-0.8, 0.8)
    second_spread = 0.0 if rng.random() < 0.35 else log_uniform(rng, 0.6, 1.5)
    shared = correlation * second_spread
    numbers["noise_shape"] = np.array([[1, shared], [shared, second_spread**2]])[:dim, :dim]

    # A margin is the rate of a station's push in steady state. Where nothing needs it positive, it may be negative.
    may_be_overloaded = template.box or template.starts or kink in template.terms
    margins = rng.uniform(0.5, 1.3, dim)
    if may_be_overloaded and rng.random() < 0.4:
        margins[rng.integers(dim)] = rng.uniform(-0.6, 0.2)
    if dim == 2 and second_spread == 0:
        # A second station with no noise would stay empty unless its drift is upward. The first one's push drains it.
        margins[0] = rng.uniform(0.8, 1.3)
        margins[1] = rng.uniform(0.3, 0.8) * numbers["route"] * margins[0]
    numbers["heading"] = -reflection(numbers, np) @ margins
    return numbers


def draw_times(rng, template, numbers):
    """The starts, the times of the question and those of the drift. A steady question reads none of them."""
    dim = template.dim
    distance = log_uniform(rng, 0.5, 3)
    if rng.random() < 0.4:
        distance = log_uniform(rng, 5, 30 if dim == 1 else 15)
    reach = np.full(dim, distance)
    if template.box:
        reach = np.minimum(reach, 0.85 * np.array([numbers["room"], numbers["second_room"]])[:dim])
    starts = reach * rng.uniform(0.2, 1, (max(template.starts, 1), dim))
    if "starts" not in template.by:
        starts *= rng.random(starts.shape) < 0.8  # Some coordinates start on their face.
    if not template.starts:
        starts *= 0

    horizon = rng.uniform(0.5, 1.5) * max(2, starts.max() / numbers["speed"])
    return {
        "starts": starts if template.starts > 1 else starts[0],
        "times": horizon * np.array([0.35, 1]),
        "period": horizon * rng.uniform(0.5, 1.5),
        # The answer has a kink where the jump meets a time of the question, so the two are kept apart.
        "change": horizon * rng.choice([rng.uniform(0.1, 0.3), rng.uniform(0.45, 0.85)]),
    }


def draw_levels(rng, template, numbers):
    """The thresholds of the events, near where the constant drift alone would take the first coordinate."""
    start = np.atleast_2d(numbers["starts"])[:, 0].mean()
    travel = numbers["speed"] * numbers["heading"][0] * rng.choice(numbers["times"])
    centre = max(start + travel, 0) if template.starts and kink not in template.terms else 0
    level = centre + log_uniform(rng, 0.3, 3)
    if template.box:
        level = min(level, rng.uniform(0.3, 0.7) * numbers["room"])
    second_level = level + rng.uniform(0.3, 1.5)
    if template.box and template.dim == 1:
        second_level = min(second_level, 0.88 * numbers["room"])
    return {"level": level, "second_level": second_level}


def list_features(template, numbers, has_odd_units):
    """The names of what a question mixes, from its numbers before they are given units."""
    present = {
        f"{template.dim}-D": True,
        "gradient": template.by,
        "value": not template.by,
        "finite": template.starts,
        "steady": not template.starts,
        "box": template.box,
        **{term.__name__: True for term in template.terms},
        "pushes" if template.push_cost else template.payoff.__name__: True,
        "hidden_jump": template.hides_jump,
        "zero_noise": numbers["noise_shape"][-1, -1] == 0,
        "far_start": numbers["starts"].max() > 4,
        "several_starts": template.starts > 1,
        "odd_units": has_odd_units,
        **{f"by_{name}": True for name in ("switch", "change", "level", "starts") if name in template.by},
    }
    return tuple(name for name, is_present in present.items() if is_present)


def draw(seed):
    """The `Question` of a seed."""
    rng = np.random.default_rng(seed)
    template = SCHEDULE[seed % len(SCHEDULE)]
    natural = draw_model(rng, template)
    natural |= draw_times(rng, template, natural)
    natural |= draw_levels(rng, template, natural)

    has_odd_units = rng.random() < 0.5
    length_and_time = 10 ** rng.uniform(-3, 3, 2) if has_odd_units else np.ones(2)
    units = {name: np.prod(length_and_time ** UNITS.get(name, (0, 0))) for name in natural}
    numbers = {name: np.asarray(natural[name] * units[name], float) for name in natural}

    # Half the gradients take their parameters in the question's units, where their sizes may be far apart.
    has_raw_parameters = rng.random() < 0.5
    parameter_units = {name: np.asarray(1.0 if has_raw_parameters else units[name]) for name in template.by}
    scale = {means: units["size"], holding: units["speed"]}.get(template.payoff, 1.0)
    scale *= max((parameter_units[name] / units[name] for name in template.by), default=1.0)
    if "starts" in template.by:  # One parameter moves the start along its ray from 0.
        parameter_units["starts"] = parameter_units["starts"] * numbers["starts"] / numbers["starts"].max()

    return Question(
        seed=seed,
        template=template,
        numbers=numbers,
        parameter_units=parameter_units,
        rtol=0.1 if template.by else rng.uniform(0.03, 0.05),
        atol=float(scale * (0.005 if template.by else 0.002)),
        features=list_features(template, natural, has_odd_units),
    )
