"""Random questions that mix the library's features in one and two dimensions, each with its truth from a grid.

A `Template` fixes what is compiled: the formulas, the shapes and the parameters of a gradient. `draw` fills one with
random numbers, which decide the rest: the noise, the reflections, the starts and the units.

There are two `FAMILIES`, each with its own seeds. Those of `draw` live in an orthant or a box, with constant noise.
Those of `draw_general` have other domains, or noise that depends on the state.

Each formula takes states with the coordinates on their last axis, and the question's numbers by name. Its `xp` is
`jax.numpy` for the library and `numpy` for the grid.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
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
    **dict.fromkeys(["floor", "origin"], (1, 0)),
    "variance": (2, -1),
    "recall": (0, -1),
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


def soft_wall(y, t, numbers, xp):
    """A free coordinate is pulled back from below 0, in the direction that a face there would push."""
    return numbers["recall"] * (numbers["free"] * xp.maximum(-y, 0)) @ reflection(numbers, xp).T


def decay(y, t, numbers, xp):
    """Every coordinate is pulled toward 0, in proportion to its distance."""
    return -numbers["recall"] * y


# Each noise gives its factor for a variance of 1: a vector if it is diagonal, and otherwise a (dim, 3) matrix.


def swelling(y, t, numbers, xp):
    """Independent noises, each of which grows or shrinks with the other coordinate, or its own if it is alone."""
    return numbers["spreads"] * (1 + numbers["swell"] * xp.tanh(y[..., ::-1] / numbers["size"] - 1))


def pulsing(y, t, numbers, xp):
    """Swelling noises that also rise and fall in time."""
    return swelling(y, t, numbers, xp) * (1 + 0.6 * xp.cos(2 * np.pi * t / numbers["period"]))


def shock(y, t, numbers, xp):
    """Correlated noises, and one more that all coordinates share and that grows with the total."""
    strength = numbers["swell"] * (1 + xp.tanh(y.sum(axis=-1) / numbers["size"] - 1))
    return numbers["steady_factor"] + strength[..., None, None] * numbers["shock_factor"]


def pulsing_shock(y, t, numbers, xp):
    """A shock whose noises all rise and fall in time."""
    return shock(y, t, numbers, xp) * (1 + 0.6 * xp.cos(2 * np.pi * t / numbers["period"]))


def root(y, t, numbers, xp):
    """Independent noises. The first has a variance in proportion to its coordinate, as in Feller's diffusion."""
    first = numbers["first"]
    return xp.sqrt(y[..., :1] / numbers["size"]) * first + numbers["spreads"] * (1 - first)


def shared_root(y, t, numbers, xp):
    """A root whose first noise moves the second coordinate too, as in Heston's model."""
    return numbers["steady_factor"] * xp.where(np.arange(3) == 0, xp.sqrt(y[..., :1, None] / numbers["size"]), 1)


def pinched(y, t, numbers, xp):
    """A root whose variance vanishes at the upper face too, as in Wright and Fisher's diffusion."""
    first = numbers["first"]
    variance = y[..., :1] / numbers["size"] * (numbers["room"] - y[..., :1]) / numbers["room"]
    return xp.sqrt(variance) * first + numbers["spreads"] * (1 - first)


DIAGONAL_NOISES = (swelling, pulsing, root, pinched)
VANISHING_NOISES = (root, shared_root, pinched)
TIMED_NOISES = (pulsing, pulsing_shock)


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


def across(y, numbers, xp):
    """The first coordinate after the shear of `linear_map`. Stated on a polyhedron, it does not change with `skew`."""
    return (y[..., 0] + numbers["skew"] * y[..., 1]) / numbers["size"]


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


def linear_map(numbers, xp):
    """The matrix that takes a question to its polyhedron: a shear and a stretch, and then a rotation."""
    return numbers["rotation"] @ xp.array([[1, numbers["skew"]], [0, numbers["stretch"]]])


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

    @property
    def is_controlled(self):
        """Whether the library's model is a `ControlledRBM`."""
        return bool(self.terms)

    def image(self, y, numbers, xp):
        """The library's state for a state of the formulas."""
        return y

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
        if self.is_controlled:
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


@dataclass(frozen=True)
class GeneralTemplate(Template):
    """A template with another domain, or with noise that depends on the state.

    The formulas and the grid share their coordinates. The library may be given the `image` of those, and then its
    drift, noise and f read the `preimage` of its state, so the answer is the same.

    Attributes:
        noise: the formula of the noise's factor. With none, the covariance is constant.
        free: the coordinates that have no lower bound.
        shifted: whether the library's state is moved by `origin`.
        polyhedron: whether it is also mapped by `linear_map`, and its domain stated as a `Polyhedron`.
    """

    noise: Callable | None = None
    free: tuple[int, ...] = ()
    shifted: bool = False
    polyhedron: bool = False

    @property
    def is_controlled(self):
        return bool(self.terms or self.noise)

    @property
    def is_moved(self):
        return self.shifted or self.polyhedron

    @property
    def has_lower_face(self):
        return ~np.isin(np.arange(self.dim), self.free)

    def image(self, y, numbers, xp):
        return self._mapped(y, numbers, xp) + numbers["origin"]

    def preimage(self, y, numbers):
        """The state of the formulas for a state of the library."""
        y = y - numbers["origin"]
        return y @ jnp.linalg.inv(linear_map(numbers, jnp)).T if self.polyhedron else y

    def _mapped(self, vectors, numbers, xp):
        return vectors @ linear_map(numbers, xp).T if self.polyhedron else vectors

    def coefficients(self, numbers, xp):
        lower = xp.where(self.has_lower_face, numbers["floor"] * numbers["first"], -np.inf)
        return super().coefficients(numbers, xp) | {"lower": lower}

    def factor(self, y, t, numbers, xp):
        return xp.sqrt(numbers["variance"]) * self.noise(y, t, numbers, xp)

    @functools.cached_property
    def library_drift(self):
        def drift(y, numbers, *, t):
            return self._mapped(self.drift(self.preimage(y, numbers), t, numbers, jnp), numbers, jnp)

        return drift if wave in self.terms or shift in self.terms else lambda y, numbers: drift(y, numbers, t=None)

    @functools.cached_property
    def library_factor(self):
        """The noise's factor with the signature that `ControlledRBM` takes."""

        def factor(y, numbers, *, t):
            state = self.preimage(y, numbers)
            if self.is_moved and self.noise in VANISHING_NOISES:
                # Round-off can put the preimage of a state on a face just outside, where a root is not defined.
                keywords = self.coefficients(numbers, jnp)
                state = jnp.clip(state, keywords["lower"], keywords.get("upper"))
            unmapped = self.factor(state, t, numbers, jnp)
            if not self.polyhedron:
                return unmapped
            return linear_map(numbers, jnp) @ (jnp.diag(unmapped) if self.noise in DIAGONAL_NOISES else unmapped)

        return factor if self.noise in TIMED_NOISES else lambda y, numbers: factor(y, numbers, t=None)

    def library_model(self, numbers):
        coefficients = self.coefficients(numbers, jnp)
        keywords = (
            self._as_polyhedron(coefficients, numbers) if self.polyhedron else self._as_box(coefficients, numbers)
        )
        if shift in self.terms and not self.hides_jump:
            keywords["jumps"] = coefficients["jumps"]
        if self.noise:
            keywords |= {"factor": self.library_factor, "dim": self.dim}
        elif self.polyhedron:
            matrix = linear_map(numbers, jnp)
            keywords["covariance"] = matrix @ coefficients["covariance"] @ matrix.T
        else:
            keywords["covariance"] = coefficients["covariance"]
        if self.is_controlled:
            return jaxrbm.ControlledRBM(self.library_drift, numbers, **keywords)
        drift = self._mapped(numbers["speed"] * numbers["heading"], numbers, jnp)
        return jaxrbm.RBM(drift, steady=not self.starts, **keywords)

    def _as_box(self, coefficients, numbers):
        """The library's keywords for the domain, as bounds and reflections."""
        keywords = {"lower": coefficients["lower"] + numbers["origin"], "reflection": coefficients["reflection"]}
        if self.box:
            keywords["upper"] = coefficients["upper"] + numbers["origin"]
            keywords["upper_reflection"] = coefficients["upper_reflection"]
        return keywords

    def _as_polyhedron(self, coefficients, numbers):
        """The library's keyword for the domain, as a polyhedron. The lower faces come before any upper ones."""
        faces = self.has_lower_face
        normals = np.eye(self.dim)[faces]
        offsets = coefficients["lower"][faces]
        directions = coefficients["reflection"][:, faces]
        if self.box:
            normals = np.vstack([normals, -np.eye(self.dim)])
            offsets = jnp.append(offsets, -coefficients["upper"])
            directions = jnp.hstack([directions, coefficients["upper_reflection"]])
        matrix = linear_map(numbers, jnp)
        normals = normals @ jnp.linalg.inv(matrix)
        return {"domain": jaxrbm.Polyhedron(normals, offsets + normals @ numbers["origin"], matrix @ directions)}

    def library_f(self, numbers_from):
        def plain(y, params):
            numbers = numbers_from(params)
            return self.payoff(self.preimage(y, numbers), numbers, jnp)

        def with_pushes(y, params, *, pushes):
            numbers = numbers_from(params)
            return plain(y, params) + self.push_cost(self.preimage(y, numbers), self._by_coordinate(pushes), numbers)

        return with_pushes if self.push_cost else plain

    def _by_coordinate(self, pushes):
        """The library's pushes as the formulas read them. A polyhedron gives all its faces as `lower`."""
        if not self.polyhedron:
            return pushes
        lower_faces = np.eye(self.dim)[self.has_lower_face]
        lower, upper = jnp.split(pushes.lower, [len(lower_faces)], axis=-1)
        return grid_solver.Pushes(lower @ lower_faces, upper)

    def grid_model(self, numbers):
        def covariance(y, t):
            factor = self.factor(y, t, numbers, np)
            if self.noise in DIAGONAL_NOISES:
                factor = factor[..., None] * np.eye(self.dim)
            return factor @ np.swapaxes(factor, -1, -2)

        model = super().grid_model(numbers)
        return replace(model, covariance=covariance) if self.noise else model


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

GENERAL_TEMPLATES = [
    GeneralTemplate(2, holding, (soft_wall,), push_cost=idleness, free=(1,), polyhedron=True),
    GeneralTemplate(1, event, (decay,), noise=root),
    GeneralTemplate(2, means, (wave,), starts=3, noise=pulsing_shock, free=(0,), shifted=True),
    GeneralTemplate(1, smooth, by=("floor", "swell"), box=True, noise=swelling, shifted=True),
    GeneralTemplate(2, joint_event, box=True, polyhedron=True),
    GeneralTemplate(2, across, by=("skew", "route", "floor"), polyhedron=True),
    GeneralTemplate(2, means, (decay,), starts=1, noise=shared_root, free=(1,)),
    GeneralTemplate(1, event, (soft_wall,), by=("speed", "level", "recall"), free=(0,)),
    GeneralTemplate(2, holding, box=True, push_cost=loss, free=(0, 1), shifted=True),
    GeneralTemplate(1, means, (decay,), by=("speed", "variance"), noise=root),
    GeneralTemplate(2, event, (policy,), noise=shock, polyhedron=True),
    GeneralTemplate(1, tariff, (decay,), box=True, starts=3, noise=pinched),
    GeneralTemplate(2, holding, box=True, push_cost=loss, by=("room", "route"), polyhedron=True),
    GeneralTemplate(2, share_above, (kink,), shifted=True),
    GeneralTemplate(2, means, by=("swell", "starts"), starts=1, noise=pulsing),
    GeneralTemplate(2, smooth, (decay,), noise=root, polyhedron=True),
    GeneralTemplate(2, event, starts=3, free=(1,), polyhedron=True),
    GeneralTemplate(2, means, (soft_wall,), by=("floor", "swell"), noise=shock, free=(1,)),
    GeneralTemplate(1, holding, (policy,), push_cost=idleness, noise=swelling, shifted=True),
    GeneralTemplate(2, joint_event, (decay,), noise=swelling, free=(0, 1)),
    GeneralTemplate(1, event, (decay,), by=("level", "recall", "starts"), starts=1, noise=root, shifted=True),
    GeneralTemplate(2, tariff, (policy, shift), box=True, starts=1, hides_jump=True, noise=pulsing, polyhedron=True),
    GeneralTemplate(1, holding, box=True, push_cost=loss, by=("room", "speed"), free=(0,)),
    GeneralTemplate(2, means, (decay,), box=True, noise=pinched, shifted=True),
    GeneralTemplate(1, means, (shift,), by=("change", "period"), starts=1, noise=pulsing_shock, free=(0,)),
    GeneralTemplate(2, means, starts=3, polyhedron=True),
]
GENERAL_SCHEDULE = GENERAL_TEMPLATES + [template for template in GENERAL_TEMPLATES if not template.by]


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
            options["y0"] = self.template.image(self.numbers["starts"], self.numbers, np)
        return self._gradient(options) if self.template.by else self._estimate(options)

    def _estimate(self, options):
        template = self.template
        if not template.is_controlled:  # A controlled model hands its own parameters to f.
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
            options = options | {"y0": lambda params: template.image(numbers_from(params)["starts"], numbers, jnp)}
        result = jaxrbm.gradient(build, self._params(), template.library_f(numbers_from), **options)
        value = rows(result.value, result.gradient)
        return Answer(result, value, rows(result.low, result.gradient_low), rows(result.high, result.gradient_high))

    def _params(self):
        """The parameters of the gradient. Each is one number, so that of a start is its largest coordinate."""
        return {name: self.numbers[name].max() / unit.max() for name, unit in self.parameter_units.items()}

    def truth(self, tolerance):
        """The grid's `Extrapolation`, in the rows of an `Answer`, refined toward an error of `tolerance`."""
        walls = self._grid_walls()
        point = np.array(list(self._params().values()))

        def value_at(point, cells):
            varied = {name: entry * self.parameter_units[name] for name, entry in zip(self.template.by, point)}
            return self._grid_value(self.numbers | varied, walls, cells)

        def rows(cells):
            # The step of the differences shrinks with the cells, so the extrapolation removes its error too.
            gradient = grid_solver.central_differences(lambda moved: value_at(moved, cells), point, 1 / cells)
            return np.array([value_at(point, cells), *gradient])

        if self.template.dim == 1:
            return grid_solver.refine(rows, tolerance, cells=20, most_cells=640)
        most_cells = 96 if self.template.starts else 192  # Finite times take many solves on each grid.
        return grid_solver.refine(rows, tolerance, cells=12, most_cells=most_cells)

    def _grid_value(self, numbers, walls, cells):
        template = self.template
        law = self._grid_law(numbers, walls, cells, numbers["times"])
        value = law.mean(lambda y: template.payoff(y, numbers, np))
        if template.push_cost:
            value += law.push_cost(lambda y, pushes: template.push_cost(y, pushes, numbers))
        return value

    def _grid_law(self, numbers, walls, cells, times):
        model = self.template.grid_model(numbers)
        begins, ends = own_bounds_or(walls, model)
        has_lower_face = np.isfinite(model.lower)
        focus = self.numbers["size"] * np.where(has_lower_face, 1, 2) + self._farthest_start()
        grid = grid_solver.Grid(ends, focus, cells, begins, centre=np.where(has_lower_face, model.lower, 0))
        if self.template.starts:
            return grid_solver.transient_law(model, grid, numbers["starts"], times)
        return grid_solver.steady_law(model, grid)

    def _farthest_start(self):
        return np.abs(np.atleast_2d(self.numbers["starts"])).max(axis=0)

    def _grid_walls(self):
        """Where the grid cuts off each coordinate, below and above, if it has no bound there."""
        numbers = self.numbers
        times = numbers["times"][-1] * np.array([0.1, 0.4, 1.0])
        reach = 1.4 * self._farthest_start() + 5 * numbers["size"]
        model = self.template.grid_model(numbers)
        cells = 24 if np.isfinite(model.lower).all() else 48  # A free coordinate has two sides to cover.

        def law_within(*walls):
            return self._grid_law(numbers, walls, cells, times)

        return grid_solver.far_enough(law_within, *own_bounds_or((-reach, reach), model), model)

    def wanted_error(self, answer):
        """The error in the truth that is small enough to judge an answer: a fifth of each half-width.

        An interval that is narrower than a quarter of `atol` does not make the grid work harder.
        """
        return np.maximum(answer.half_width, self.atol / 4) / 5


def own_bounds_or(walls, model):
    """The lower and the upper sides of a grid: the model's bounds where they are finite, and elsewhere `walls`."""
    return [np.where(np.isfinite(bound), bound, wall) for bound, wall in zip((model.lower, model.upper), walls)]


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
    centre = max(start + travel, 0) if template.starts and {kink, decay}.isdisjoint(template.terms) else 0
    level = centre + log_uniform(rng, 0.3, 3)
    if template.box:
        level = min(level, rng.uniform(0.3, 0.7) * numbers["room"])
    second_level = level + rng.uniform(0.3, 1.5)
    if template.box and template.dim == 1:
        second_level = min(second_level, 0.88 * numbers["room"])
    return {"level": level, "second_level": second_level}


def draw_noise(rng, template, numbers):
    """The numbers of the noises that depend on the state. Where one vanishes at a face, the drift there is inward."""
    dim = template.dim
    spread = log_uniform(rng, 0.6, 1.5)
    correlation = rng.uniform(-0.7, 0.7)
    steady_factor = np.array([[1, 0, 0], [spread * correlation, spread * np.sqrt(1 - correlation**2), 0]])[:dim]
    drawn = {
        "spreads": np.array([1, spread])[:dim],
        "swell": rng.choice([-1, 1]) * rng.uniform(0.25, 0.6),
        "steady_factor": steady_factor,
        "shock_factor": np.outer([1, rng.uniform(-1, 1)], [0, 0, 1])[:dim],
    }
    if template.noise or template.free:  # Only a second coordinate with a face is left with no noise.
        drawn["noise_shape"] = steady_factor @ steady_factor.T
    if template.noise in VANISHING_NOISES:
        # Alone, the first coordinate would have a gamma or a beta law. With a shape under 1, it meets its face.
        shape, upper_shape = log_uniform(rng, 0.4, 3), log_uniform(rng, 0.4, 3)
        inflow = shape * numbers["variance"] / 2
        drawn["shape"] = shape
        drawn["heading"] = np.append(inflow / numbers["speed"], numbers["heading"][1:])
        drawn["recall"] = max(inflow / rng.uniform(0.7, 1.8), 0.4)
        if template.noise is pinched:
            drawn["recall"] = (shape + upper_shape) * numbers["variance"] / (2 * numbers["room"])
    return drawn


def draw_domain(rng, template, numbers):
    """The lower bounds, the pull on free coordinates, and the map to the library's state."""
    dim = template.dim
    angle = rng.uniform(0, 2 * np.pi)
    drawn = {
        "free": 1.0 * ~template.has_lower_face,
        "floor": -rng.uniform(0.3, 1) * ("floor" in template.by),
        "recall": log_uniform(rng, 0.8, 3),
        "origin": template.is_moved * rng.choice([-1, 1], dim) * log_uniform(rng, 0.5, 30) * rng.uniform(0.3, 1, dim),
        "rotation": np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]),
        "skew": rng.choice([-1, 1]) * rng.uniform(0.3, 1.5),
        "stretch": rng.choice([-1, 1]) * log_uniform(rng, 0.4, 2.5),
    }
    if len(template.free) == dim and template.box and not template.terms:
        # Only the upper faces hold the state, so the drift is toward them.
        upper_reflection = template.coefficients(numbers | drawn, np)["upper_reflection"]
        drawn["heading"] = -upper_reflection @ rng.uniform(0.5, 1.3, dim)
    return drawn


def draw_below_zero(rng, template, numbers):
    """The starts and the levels again, with some of those on free coordinates moved below 0."""
    drawn = {}
    if "starts" not in template.by:
        is_mirrored = numbers["free"] * rng.random(numbers["starts"].shape) > 0.6
        drawn["starts"] = np.where(is_mirrored, -numbers["starts"], numbers["starts"])
    if 0 in template.free and rng.random() < 0.6:
        drawn["level"] = -rng.uniform(0.3, 1.2)
        drawn["second_level"] = drawn["level"] + rng.uniform(0.5, 1.5)
    return drawn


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
        "far_start": np.abs(numbers["starts"]).max() > 4,
        "several_starts": template.starts > 1,
        "odd_units": has_odd_units,
        **{f"by_{name}": True for name in ("switch", "change", "level", "starts") if name in template.by},
    }
    return tuple(name for name, is_present in present.items() if is_present)


def list_general_features(template, numbers):
    """The names of what a `GeneralTemplate` adds to those of `list_features`."""
    present = {
        "free": template.free,
        "shifted": template.shifted,
        "polyhedron": template.polyhedron,
        "constant_noise": not template.noise,
        "diagonal_noise": template.noise in DIAGONAL_NOISES,
        "full_noise": template.noise and template.noise not in DIAGONAL_NOISES,
        "timed_noise": template.noise in TIMED_NOISES,
        "vanishing_noise": template.noise in VANISHING_NOISES,
        "shape_under_1": numbers.get("shape", np.inf) < 1,
        **{f"by_{name}": True for name in ("floor", "skew", "swell") if name in template.by},
    }
    return tuple(name for name, is_present in present.items() if is_present)


def draw(seed):
    """The `Question` of a seed, in an orthant or a box and with constant noise."""
    rng = np.random.default_rng(seed)
    template = SCHEDULE[seed % len(SCHEDULE)]
    natural = draw_model(rng, template)
    natural |= draw_times(rng, template, natural)
    natural |= draw_levels(rng, template, natural)
    return in_drawn_units(rng, seed, template, natural)


def draw_general(seed):
    """The `Question` of a seed, in another domain or with noise that depends on the state."""
    rng = np.random.default_rng([seed, 1])  # The two families share no numbers.
    template = GENERAL_SCHEDULE[seed % len(GENERAL_SCHEDULE)]
    natural = draw_model(rng, template)
    for draw_more in (draw_domain, draw_noise, draw_times, draw_levels, draw_below_zero):
        natural |= draw_more(rng, template, natural)
    question = in_drawn_units(rng, seed, template, natural)
    return replace(question, features=question.features + list_general_features(template, natural))


def in_drawn_units(rng, seed, template, natural):
    """The `Question` whose numbers are `natural` in random units, with its tolerances."""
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


FAMILIES = {"orthant": draw, "general": draw_general}
