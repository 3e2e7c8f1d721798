"""Expectations of a reflected diffusion in one or two dimensions, by finite differences. No code is shared with jaxrbm.

The generator of the backward equation becomes a sparse matrix on a grid of nodes. Its transpose moves probability
between the nodes, so one solve gives a `Law`, which serves every f. The scheme is of second order where the solution is
smooth, and `refine` measures the error that is left.

A function of the state takes an array of states, with the coordinates on its last axis.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


@dataclass(frozen=True)
class Diffusion:
    """dY = drift(Y, t) dt + noise + reflection dL + upper_reflection dV, with lower <= Y <= upper.

    Attributes:
        drift: a function of an array of states and a time, whose result is shaped like the states.
        covariance: that of the noise, in Ito's sense. It is a matrix, or a continuous function like `drift` that gives
            a matrix for each state. A coordinate may have no noise, or a variance that falls linearly to 0 at a face.
        reflection: column j is the direction of the push at Y_j = lower_j.
        upper: the upper bound on each coordinate, which may be infinite.
        upper_reflection: column j is the direction of the push at Y_j = upper_j.
        jumps: the times at which the drift jumps.
        lower: the lower bound on each coordinate, or one for all. It may be minus infinity.
    """

    drift: Callable
    covariance: np.ndarray | Callable
    reflection: np.ndarray
    upper: np.ndarray
    upper_reflection: np.ndarray
    jumps: tuple = ()
    lower: np.ndarray | float = 0.0

    def covariance_at(self, states, time):
        """The covariance at each of `states`, on the last two axes."""
        covariance = self.covariance(states, time) if callable(self.covariance) else self.covariance
        return np.broadcast_to(covariance, (*states.shape, states.shape[-1]))


class Pushes(NamedTuple):
    """The rate of pushing at each lower and each upper face. Each array has a row for each node."""

    lower: np.ndarray
    upper: np.ndarray


class Extrapolation(NamedTuple):
    """An answer extrapolated to an infinitely fine grid, an estimate of its error, and the finest grid's cells."""

    value: np.ndarray
    error: np.ndarray
    cells: int


def tensor_product(axes):
    """Every combination of one entry from each axis, as the rows of an array."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def polynomial_weights(nodes, point, derivative):
    """The weights on the values at `nodes` that give their interpolating polynomial, or its slope, at `point`."""
    width = nodes[-1] - nodes[0]
    powers = np.vander((nodes - point) / width, increasing=True)
    return np.linalg.inv(powers)[derivative] / width**derivative


@functools.lru_cache(maxsize=64)
def first_difference(nodes, behind, ahead):
    """The matrix of a first derivative that reads `behind` and `ahead` neighbours, or as many as there are."""
    nodes = np.array(nodes)
    matrix = np.zeros((len(nodes), len(nodes)))
    for row, node in enumerate(nodes):
        stencil = slice(max(row - behind, 0), row + ahead + 1)
        if len(nodes[stencil]) > 1:
            matrix[row, stencil] = polynomial_weights(nodes[stencil], node, derivative=1)
    return sparse.csr_array(matrix)


def second_difference(nodes):
    """The matrix of a second derivative. At each end it leaves out the term of the slope, which the push supplies."""
    gaps = np.diff(nodes)
    rises = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(gaps), len(nodes)))
    widths = (np.append(gaps, 0) + np.append(0, gaps)) / 2
    return -sparse.diags_array(1 / widths) @ rises.T @ sparse.diags_array(1 / gaps) @ rises


def hat_rules(dim):
    """Three rules, each offsets and weights, for a mean under the hat function on [-1, 1] in each coordinate.

    The first two are small and exact for cubics, so they disagree only across a jump or a kink. The third is a
    Fibonacci lattice, whose points all differ in every coordinate, so it places a jump to within 1/377 of the weight.
    """
    simpson = (tensor_product([[-1.0, 0.0, 1.0]] * dim), tensor_product([[1 / 12, 10 / 12, 1 / 12]] * dim).prod(axis=1))
    gauss = (tensor_product([[-(6**-0.5), 6**-0.5]] * dim), np.full(2**dim, 0.5**dim))
    count = 377
    uniform = (np.outer(np.arange(count), [1, 233][:dim]) % count + 0.5) / count
    triangular = np.sign(uniform - 0.5) * (1 - np.sqrt(1 - np.abs(2 * uniform - 1)))
    return simpson, gauss, (triangular, np.full(count, 1 / count))


def stretched_axis(begin, end, centre, focus, cells):
    """Nodes from `begin` to `end`. They are nearly even within `focus` of `centre`, and then spread out."""
    first, last = np.arcsinh((np.array([begin, end]) - centre) / focus)
    distances = np.sinh(first + (last - first) * np.linspace(0, 1, cells + 1)) - np.sinh(first)
    inner = begin + (end - begin) * distances[1:-1] / distances[-1]
    return np.hstack([begin, inner, end])


class Grid:
    """Nodes from `begins` to `ends`, in `cells` cells a coordinate.

    They are densest within `focus` of `centre`, which by default is where they begin. A side that stops short of the
    model's bound is a wall that reflects straight back: see `far_enough`.
    """

    def __init__(self, ends, focus, cells, begins=0.0, centre=None):
        self.ends = np.asarray(ends, float)
        self.begins = np.broadcast_to(begins, self.ends.shape)
        self.centre = self.begins if centre is None else np.broadcast_to(centre, self.ends.shape)
        self.cells = cells
        self.dim = len(self.ends)
        self.axes = [stretched_axis(*span, cells) for span in np.broadcast(self.begins, self.ends, self.centre, focus)]
        self.nodes = tensor_product(self.axes)
        indices = tensor_product([np.arange(cells + 1)] * self.dim)
        self.on_lower = indices == 0
        self.on_upper = indices == cells
        self.gap_below = tensor_product([np.diff(axis, prepend=axis[0]) for axis in self.axes])
        self.gap_above = tensor_product([np.diff(axis, append=axis[-1]) for axis in self.axes])
        self.rules = hat_rules(self.dim)

    def along(self, coordinate, matrix):
        """The matrix on all nodes that applies `matrix` along one coordinate."""
        factors = [sparse.eye_array(self.cells + 1)] * self.dim
        factors[coordinate] = matrix
        return functools.reduce(sparse.kron, factors).tocsr()

    def slope(self, coordinate, behind, ahead):
        """The matrix on all nodes of the derivative by one coordinate."""
        return self.along(coordinate, first_difference(tuple(self.axes[coordinate]), behind, ahead))

    def average(self, function):
        """The mean of `function` around each node, which moves smoothly with the place of a jump or a kink."""
        simpson, gauss, lattice = self.rules
        means = self._apply_rule(function, simpson, slice(None))
        mismatch = np.abs(means - self._apply_rule(function, gauss, slice(None)))
        is_rough = (mismatch > 1e-6 * np.abs(means).max(axis=0)).reshape(len(means), -1).any(axis=1)
        if is_rough.any():
            means[is_rough] = self._apply_rule(function, lattice, is_rough)
        return means

    def _apply_rule(self, function, rule, chosen):
        offsets, weights = rule
        # A node on a face is averaged only along the face, which holds an atom if its coordinate has no noise.
        inside = ~(self.on_lower | self.on_upper)
        spacing = (inside * (self.gap_above + self.gap_below) / 2)[chosen]
        growth = (inside * (self.gap_above - self.gap_below) / 2)[chosen]
        offsets = offsets[:, None, :]
        states = self.nodes[chosen] + offsets * (spacing + offsets * growth)
        return np.einsum("p,p...->...", weights, np.asarray(function(states), float))

    def point_mass(self, state):
        """The weights on the nodes that read a function at `state`, by cubic interpolation."""
        factors = []
        for axis, place in zip(self.axes, state):
            first = np.clip(np.searchsorted(axis, place) - 2, 0, len(axis) - 4)
            weights = np.zeros(len(axis))
            weights[first : first + 4] = polynomial_weights(axis[first : first + 4], place, derivative=0)
            factors.append(weights)
        return functools.reduce(np.kron, factors)


class Generator:
    """The generator of a diffusion on a grid.

    On a face, the second difference lacks the term of the normal slope. That term acts as a velocity out of the
    domain, of the variance over the gap. The pushes cancel the outward velocity, and add their own along the face.
    Where the variance vanishes on a face, only the drift is left, and one that points inward needs no push.
    """

    def __init__(self, model, grid):
        self.model = model
        self.grid = grid
        coordinates = range(grid.dim)
        self.central = [grid.slope(i, 1, 1) for i in coordinates]
        self.forward = [grid.slope(i, 0, 2) for i in coordinates]
        self.backward = [grid.slope(i, 2, 0) for i in coordinates]

        # The matrix that each entry of the covariance multiplies. An entry above the diagonal stands for two.
        self.curvatures = {(i, i): grid.along(i, second_difference(grid.axes[i])) / 2 for i in coordinates}
        for i, j in itertools.combinations(coordinates, 2):
            self.curvatures[i, j] = self.central[i] @ self.central[j]

        self.is_lower_wall = grid.begins > model.lower
        self.is_upper_wall = grid.ends < model.upper
        self.lower_directions = np.where(self.is_lower_wall, np.eye(grid.dim), model.reflection)
        self.upper_directions = np.where(self.is_upper_wall, -np.eye(grid.dim), model.upper_reflection)

    def at(self, time):
        """The generator's matrix at a time, and the `Pushes` that it includes."""
        grid = self.grid
        drift = grid.average(lambda states: self.model.drift(states, time))
        covariance = self.model.covariance_at(grid.nodes, time)
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        outward = grid.on_upper.astype(float) - grid.on_lower
        velocity, pushes = self._reflect(drift + outward * variances / (grid.gap_below + grid.gap_above))

        terms = [(covariance[:, i, j], curvature) for (i, j), curvature in self.curvatures.items()]
        # Central differences oscillate where there is no noise, so such a node reads the nodes that it moves toward.
        noiseless_velocity = np.where(variances == 0, velocity, 0)
        terms += zip((velocity - noiseless_velocity).T, self.central)
        terms += zip(np.maximum(noiseless_velocity, 0).T, self.forward)
        terms += zip(np.minimum(noiseless_velocity, 0).T, self.backward)
        return sum(sparse.diags_array(weights) @ matrix for weights, matrix in terms if weights.any()), pushes

    def _reflect(self, velocity):
        """Add the least pushes that stop every velocity from leaving. At a corner the faces take turns to settle."""
        grid = self.grid
        pushes = Pushes(np.zeros_like(velocity), np.zeros_like(velocity))
        faces = []
        for i in range(grid.dim):
            faces.append((i, np.flatnonzero(grid.on_lower[:, i]), self.lower_directions[:, i], pushes.lower))
            faces.append((i, np.flatnonzero(grid.on_upper[:, i]), self.upper_directions[:, i], pushes.upper))
        tolerance = 1e-12 * np.abs(velocity).max()
        for _ in range(1000):
            largest_change = 0.0
            for i, nodes, direction, rates in faces:
                change = np.maximum(-velocity[nodes, i] / direction[i], -rates[nodes, i])
                rates[nodes, i] += change
                velocity[nodes] += np.outer(change, direction)
                largest_change = max(largest_change, np.abs(change).max())
            if largest_change <= tolerance:
                pushes.lower[:, self.is_lower_wall] = 0
                pushes.upper[:, self.is_upper_wall] = 0
                return velocity, pushes
        raise ValueError("the pushes at a corner do not settle: the reflections there are too oblique")


@dataclass(frozen=True)
class Law:
    """The probability at each node of a grid, with a row for each time if there are times. Some may be below 0."""

    grid: Grid
    mass: np.ndarray
    pushes: Pushes | None = None

    def mean(self, f):
        """E f(Y), for an f of the state that returns a number or a vector."""
        return self.mass @ self.grid.average(f)

    def push_cost(self, cost):
        """The long-run rate of `cost(states, pushes)`, which is linear in the pushes. The law must be steady."""
        return self.mass @ cost(self.grid.nodes, self.pushes)


def resolvent(matrix, step):
    """A function that applies the inverse of I - step * transpose(matrix) to the masses of the nodes."""
    system = sparse.eye_array(matrix.shape[0]) - step * matrix.T
    return splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve


def steady_law(model, grid):
    """The stationary `Law`, by two implicit steps that are far longer than any time scale of the model."""
    matrix, pushes = Generator(model, grid).at(0.0)
    advance = resolvent(matrix, 1e11 / np.abs(matrix.diagonal()).max())
    mass = advance(advance(np.ones(len(grid.nodes))))
    return Law(grid, mass / mass.sum(), pushes)


def transient_law(model, grid, starts, times):
    """The `Law` at each of `times`, from a start that is drawn evenly from the rows of `starts`."""
    generator = Generator(model, grid)
    mass = np.mean([grid.point_mass(start) for start in np.atleast_2d(starts)], axis=0)
    stops = sorted({0.0, *times, *(jump for jump in model.jumps if jump < max(times))})
    masses = {0.0: mass}
    for begin, end in itertools.pairwise(stops):
        masses[end] = evolve(generator, masses[begin], begin, end)
    return Law(grid, np.array([masses[time] for time in times]))


def evolve(generator, mass, begin, end):
    """Move the masses from one time to another, by the L-stable implicit Runge-Kutta method of two stages.

    The number of steps depends only on the grid, so the result moves smoothly with both times.
    """
    steps = generator.grid.cells // 4
    step = (end - begin) / steps
    gamma = 1 - 0.5**0.5
    model = generator.model
    nodes = generator.grid.nodes
    factored_coefficients = None
    for middle in begin + step * (np.arange(steps) + 0.5):
        coefficients = np.append(model.drift(nodes, middle), model.covariance_at(nodes, middle))
        if not np.array_equal(coefficients, factored_coefficients):
            matrix, _ = generator.at(middle)
            advance = resolvent(matrix, gamma * step)
            factored_coefficients = coefficients
        stage = advance(mass)
        mass = advance(mass + (1 - gamma) / gamma * (stage - mass))
    return mass


def far_enough(law_within, begins, ends, model):
    """Move `begins` and `ends` away from the grid's centre until almost no probability comes near a wall.

    `law_within(begins, ends)` gives a `Law` on a coarse grid. A side that meets the model's bound stays there.
    """
    sides = np.array([begins, ends], float)
    bounds = np.array([np.broadcast_to(model.lower, len(ends)), model.upper])
    for _ in range(12):
        sides = np.clip(sides, *bounds)
        law = law_within(*sides)
        centre = law.grid.centre
        reach = sides - centre
        is_near = np.sign(reach[:, None]) * (law.grid.nodes - centre) > 0.75 * np.abs(reach[:, None])
        near_wall = np.abs(np.atleast_2d(law.mass) @ is_near).max(axis=1)
        too_short = (near_wall > 3e-5) & (sides != bounds)
        if not too_short.any():
            return sides
        sides = np.where(too_short, centre + 1.4 * reach, sides)
    raise ValueError(f"probability still reaches the walls at {sides.tolist()}: the model may be unstable")


def central_differences(function, point, relative_step):
    """The derivatives of `function` by each entry of `point`, on the first axis. No entry may be 0."""
    derivatives = []
    for step, direction in zip(relative_step * np.abs(point), np.eye(len(point))):
        derivatives.append((function(point + step * direction) - function(point - step * direction)) / (2 * step))
    return np.array(derivatives)


def refine(answer, tolerance, cells=12, most_cells=192):
    """Double the cells of `answer(cells)` until its `Extrapolation` is within `tolerance`, or the cells run out.

    Each pair of grids gives a Richardson extrapolation of second order, and the error is the change from one to the
    next. That is about right if the true order is only one, and too large if it is higher.
    """
    answer = functools.cache(answer)

    def extrapolate(cells):
        return answer(cells) + (answer(cells) - answer(cells // 2)) / 3

    cells *= 4
    while True:
        error = np.abs(extrapolate(cells) - extrapolate(cells // 2))
        if np.all(error <= tolerance) or 2 * cells > most_cells:
            return Extrapolation(extrapolate(cells), error, cells)
        cells *= 2
