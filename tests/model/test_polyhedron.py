"""Polyhedra, lower bounds and factors as they are stated: what is refused, and what the kernels make of the rest."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from jaxrbm import RBM, ControlledRBM, InputError, Polyhedron, Sparse
from jaxrbm.estimators.problems.preparing import prepare
from jaxrbm.model.rbm import as_rbm
from jaxrbm.paths.domains import Orthant
from jaxrbm.paths.walls import own_normals, walls_of

EYE = np.eye(2)
TRIANGLE = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]])
WEDGE = [[0, 1], [1, -1]]
compiled_walls = jax.jit(lambda domain: walls_of(domain)[0])


def pull(y, _):
    return -y


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polyhedron(TRIANGLE, [0, 0, 1]), "empty.*rows 0, 1, 2"),
        (lambda: Polyhedron([[1, 1], [-1, -1], [1, 0]], [1, -1, 0]), "flat: the faces 0, 1"),
        (lambda: Polyhedron([[1, 0], [0, 0]], 0), "row 1 of normals is 0"),
        (lambda: Polyhedron([1, 1], 0), r"shape \(faces, d\)"),
        (lambda: Polyhedron(TRIANGLE, [0, 0]), r"offsets must be a number or have shape \(3,\)"),
        (lambda: Polyhedron(TRIANGLE, [0, 0, np.nan]), r"offsets\[2\] is NaN"),
        (lambda: Polyhedron(TRIANGLE, [0, 0, -1], TRIANGLE), r"directions must have shape \(2, 3\)"),
        (lambda: Polyhedron(TRIANGLE, [0, 0, -1], [[1, 0, 1], [0, 1, -1]]), "column 2 of directions does not lead"),
        (lambda: Polyhedron(TRIANGLE, [0, 0, -1], [[1, -2, -1], [-2, 1, -1]]), "where the faces 0, 1 meet"),
        (lambda: Polyhedron([[1, 0], [2, 0]], 0, [[1, 1], [0, 1]]), "faces 0, 1 are the same"),
        (lambda: Polyhedron.simplex(2, total=0), "total"),
        (lambda: RBM([1, 0], EYE, domain=Polyhedron(WEDGE, 0)), "unstable.*drifts away"),
        (lambda: RBM([-1, 0], EYE, domain=Polyhedron([[1, 0]], 0)), "unstable.*a whole line"),
        (lambda: RBM([-1, -1], EYE, lower=[0, -np.inf]), "unstable at coordinate 1, which has no bound"),
        (lambda: RBM([-1], [[1]], lower=-np.inf, upper=2), "unstable: no rates of pushing"),
        (lambda: RBM([1], [[1]], lower=3), "unstable at coordinate 0"),
        (lambda: RBM([0], [[1]], lower=3, upper=2), r"upper\[0\] is 2, and must be above 3"),
        (lambda: RBM([0], [[1]], lower=np.inf), r"lower\[0\] is inf"),
        (lambda: RBM([0, 0], EYE, upper=1, domain=Polyhedron.simplex(2)), "upper must be None beside domain"),
        (lambda: RBM([0, 0], EYE, domain=Polyhedron.simplex(3)), "domain has 3 coordinates, and the model has 2"),
        (lambda: ControlledRBM(pull, None, lambda y, _: jnp.diag(y)), "factor=function"),
        (lambda: RBM([-1], factor=lambda y, _: y), "ControlledRBM"),
        (lambda: ControlledRBM(pull, None, factor=lambda y, _: jnp.ones((3, 2)), dim=2), r"shape \(2, k\)"),
        (lambda: ControlledRBM(lambda y, _: -EYE @ y, None, factor=lambda y, _: 1.0), "give dim="),
        (lambda: ControlledRBM(pull, None, factor=lambda y: y, dim=1), r"factor\(y, params\)"),
        (lambda: jaxrbm.estimate(ControlledRBM(pull, None, factor=lambda y, _, *, t: t)), "the factor depends on time"),
        (lambda: jaxrbm.estimate(RBM([-1], [[1]], lower=1), method=jaxrbm.RandomizedMLMC()), "default method"),
        (lambda: jaxrbm.estimate(RBM([-1], [[1]], lower=1), at=1, y0=0.5), "below its lower bound of 1"),
        (lambda: jaxrbm.estimate(RBM([0, 0], EYE, domain=Polyhedron.simplex(2)), at=1, y0=0.6), "outside.*row 2"),
        (lambda: jaxrbm.estimate(RBM([-1, -1], EYE, domain=Polyhedron(EYE, 1)), at=1), "give a start"),
    ],
)
def test_faults_are_refused_with_their_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_redundant_face_is_not_refused_for_its_direction():
    Polyhedron([[1, 0], [0, 1], [1, 1]], 0, [[1, -0.9, 5], [0, 1, -4.9]])


def test_the_number_of_coordinates_comes_from_whatever_shows_it():
    def model(params=None, **options):
        return ControlledRBM(lambda y, p: -y if p is None else p - y, params, factor=lambda y, _: 1.0, **options)

    dims = [model(), model(np.ones(2)), model(dim=3), model(lower=np.ones(4)), model(domain=Polyhedron.simplex(5))]
    assert [own.dim for own in dims] == [1, 2, 3, 4, 5]
    assert [own.replace(params=None).dim for own in dims] == [1, 2, 3, 4, 5]


def test_an_orthant_runs_as_one_however_it_is_stated():
    reflection = np.array([[1.0, 0.0], [-1.0, 1.0]])
    plain = prepare(RBM([-1, 0], EYE, reflection))
    for stated in (
        RBM([-1, 0], EYE, domain=Polyhedron(EYE, 0, reflection)),
        RBM([-1, 0], EYE, domain=Polyhedron(scipy.sparse.eye_array(2), 0, reflection)),
        RBM([-1, 0], EYE, reflection, lower=np.zeros(2)),
    ):
        dynamics = prepare(as_rbm(stated))
        assert isinstance(dynamics.domain, Orthant)
        np.testing.assert_array_equal(dynamics.spill, plain.spill)


def test_a_large_simplex_stays_sparse():
    d = 3000
    dynamics = prepare(RBM(np.zeros(d), factor=scipy.sparse.eye_array(d), domain=Polyhedron.simplex(d)))
    assert isinstance(dynamics.spill, Sparse) and max(leaf.size for leaf in jax.tree.leaves(dynamics)) <= 3 * d
    assert np.min(dynamics.domain.centre) > 0 and np.sum(dynamics.domain.centre) < 1


@given(st.integers(0, 10**6))
def test_states_are_moved_inside_beyond_round_off_and_those_inside_stay(seed):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-2, 2, 3)
    place = random.normal(size=3) * 10 ** random.uniform(-1, 2) * units
    normals = random.normal(size=(6, 3)) / units
    domain = Polyhedron(normals, normals @ place - 10 ** random.uniform(-1, 1, 6))
    walls = jax.device_get(compiled_walls(domain))
    states = place[:, None] + units[:, None] * random.normal(size=(3, 200)) * np.geomspace(1e-3, 1e3, 200)

    def distances(y):
        return np.asarray(domain.normals) @ np.asarray(y, np.float32) - np.asarray(domain.offsets)[:, None]

    for moved in (walls.inside(states), walls.strictly_inside(jnp.asarray(states, jnp.float32))):
        assert distances(moved).min() >= 0
        is_well_inside = distances(states).min(axis=0) > 0.01
        np.testing.assert_allclose(moved[:, is_well_inside], states[:, is_well_inside], rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, Sparse.from_scipy])
def test_the_normals_that_couple_the_levels_are_independent(form):
    random = np.random.default_rng(0)
    normals = np.vstack([np.eye(5), random.normal(size=(3, 5)) * (random.random((3, 5)) < 0.6)]).astype(np.float32)
    own = own_normals(form(normals), np.eye(5, dtype=np.float32))
    rows = own.dense() if isinstance(own, Sparse) else own
    products = np.asarray(rows @ rows.T)
    np.testing.assert_allclose(products, np.diag(products.diagonal().round()), atol=1e-5)
    assert products.diagonal().round().sum() >= 5


@pytest.mark.parametrize("suffix", ["toml", "json", "npz"])
def test_files_and_pickles_keep_the_faces(suffix, tmp_path):
    oblique = Polyhedron.simplex(2, 3, directions=[[1, 0, -1], [-1, 1, 0]])
    for model in (RBM([0, 0], EYE, domain=oblique), RBM([-1, 1], EYE, lower=[-2, -np.inf], upper=[np.inf, 1])):
        jaxrbm.save(model, tmp_path / f"model.{suffix}")
        for again in (jaxrbm.load(tmp_path / f"model.{suffix}"), pickle.loads(pickle.dumps(model))):
            jax.tree.map(np.testing.assert_array_equal, again, model)
