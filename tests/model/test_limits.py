"""Sizes beyond the limits are refused before anything is made, and sizes that users bring are not."""

import numpy as np
import pytest
import scipy.sparse

import jaxrbm
from jaxrbm import RBM, InputError, families, limits
from tests.helpers import ROOT

TANDEM = families.harrison_tandem()


def nested(depth, copies=1):
    inner = -1.0
    for _ in range(depth):
        inner = [inner] * copies
    return inner


def holding_itself():
    circle = []
    circle.append(circle)
    return circle


def simulate(**changes):
    return jaxrbm.simulate(TANDEM, **{"horizon": 1.0, "step": 0.1} | changes)


def sweep(grid, **options):
    return jaxrbm.sweep(families.one_dimensional, grid, **options)


ABSURD = {
    "dense low rank": (lambda: families.symmetric(50_000).dense(), "dense matrix.*limit"),
    "dense sparse": (lambda: jaxrbm.Sparse.from_scipy(scipy.sparse.eye_array(10**5)).dense(), "dense matrix.*limit"),
    "dense from a factor": (lambda: RBM(-np.ones(50_000), factor=np.ones((50_000, 1))).dense(), "dense matrix"),
    "broadcast matrix": (lambda: RBM(-np.ones(10**6), np.broadcast_to(1.0, (10**6, 10**6))), "entries in covariance"),
    "repeated rows": (lambda: RBM([-1.0], [[1.0] * 10**5] * 10**5), "entries.*limit"),
    "doubling lists": (lambda: RBM(nested(80, copies=2), [[1.0]]), "entries.*limit"),
    "deep drift": (lambda: RBM(nested(5000), [[1.0]]), "nested more than"),
    "circular drift": (lambda: RBM(holding_itself(), [[1.0]]), "nested more than"),
    "deep params": (lambda: jaxrbm.ControlledRBM(lambda y, p: -y, nested(5000), [[1.0]]), "nested more than"),
    "deep start": (lambda: simulate(y0=nested(5000)), "y0 is nested"),
    "deep times": (lambda: jaxrbm.estimate(TANDEM, at=nested(5000)), "at is nested"),
    "deep step": (lambda: simulate(step=nested(5000)), "step must be a finite number"),
    "deep grid": (lambda: sweep({"drift": nested(5000)}), "grid is nested"),
    "stations": (lambda: families.dai_zhang(10**11), "dim is .* limit"),
    "start": (lambda: jaxrbm.estimate(TANDEM, at=1.0, y0=[1.0, 4e38]), r"y0\[1\] is 4e\+38, and float32 holds"),
    "times": (lambda: jaxrbm.estimate(TANDEM, at=range(10**12)), "entries in at"),
    "bins": (lambda: jaxrbm.histogram(TANDEM, 10**10), "bins is .* limit"),
    "edges": (lambda: jaxrbm.histogram(TANDEM, range(10**8)), "numbers in bins"),
    "thresholds": (lambda: jaxrbm.tail_probability(TANDEM, np.ones(2 * 10**6)), "numbers in threshold"),
    "orders": (lambda: jaxrbm.moments(TANDEM, range(1, 10**30)), "numbers in orders"),
    "quantiles": (lambda: jaxrbm.quantiles(TANDEM, np.full(10**6, 0.5)), "numbers in q"),
    "covariance": (lambda: jaxrbm.covariance(TANDEM, range(10**12)), "1 to 500 stations"),
    "paths": (lambda: simulate(paths=10**10), "paths is .* limit"),
    "no float": (lambda: simulate(paths=10**400), "paths is a whole number too large"),
    "stored points": (lambda: simulate(paths=10**6, step=1e-6), "stored points.*every="),
    "steps": (lambda: simulate(horizon=1e30, step=1e-30), "2\\^31 steps"),
    "step": (lambda: simulate(horizon=1e300, step=1e-300), "float32 cannot hold"),
    "iterations": (lambda: simulate(iterations=10**12), "iterations is .* limit"),
    "draws": (lambda: jaxrbm.sample(TANDEM, 10**10, max_bytes=1e20), "draws, and the limit"),
    "replications": (lambda: sweep({"drift": [-1.0, -2.0]}, replications=10**8), "replications"),
    "grid": (lambda: sweep({"drift": range(10**5), "variance": range(10**5)}), "points in the grid"),
    "axis": (lambda: sweep({"drift": range(10**8)}), "points in the grid"),
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_size_is_refused(name):
    call, message = ABSURD[name]
    with pytest.raises(InputError, match=message):
        call()


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "host_bytes", lambda: 1e6)
    with pytest.raises(InputError, match="would take 0.008 GB"):
        families.symmetric(1000).dense()
    with pytest.raises(InputError, match="would take"):
        simulate(paths=10**4)


def test_a_million_stations_are_well_within_the_limits():
    assert families.symmetric(10**6).dim == 10**6


def test_the_manual_states_every_limit():
    page = (ROOT / "docs" / "limits.md").read_text()
    stated = [row.split("|")[2].strip() for row in page.splitlines() if row.startswith("| ")][1:]
    assert stated == [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MOST_")]
