"""The settings of the two methods, as a user gives them."""

import dataclasses
import sys

import numpy as np

from jaxrbm.errors import InputError, first_fault, real, whole
from jaxrbm.model.arrays import Numbers, as_array
from jaxrbm.shapes import Document

MOST_LEVELS = 24


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptiveMLMC:
    """The default method. Whatever is left out is chosen and checked; whatever is set is kept.

    Args:
        step: the time step of the first level. Each further level divides it by 4.
        burn_in: the time that a path runs before it is averaged.
        horizon: the time over which the first level averages a path.
        levels: the number of levels. The bias can be bounded only with three or more.
        iterations: LCP iterations in a step, as in `solve_lcp`. Left out, faster ones are used, which follow the flow.
        control_variates: whether the first level uses them.
    """

    step: float | None = None
    burn_in: float | None = None
    horizon: float | None = None
    levels: int | None = None
    iterations: int | None = None
    control_variates: bool = True

    def __post_init__(self) -> None:
        for name in ("step", "burn_in", "horizon"):
            if getattr(self, name) is not None:
                vars(self)[name] = real(name, getattr(self, name), above=0)
        for name in ("levels", "iterations"):
            if getattr(self, name) is not None:
                vars(self)[name] = whole(name, getattr(self, name))
        if (self.levels or 0) > MOST_LEVELS:
            raise InputError(f"levels must be at most {MOST_LEVELS}, not {self.levels}")


@dataclasses.dataclass(frozen=True)
class RandomizedMLMC:
    """The paper's estimator. What is left out takes the value of the paper's experiments.

    Args:
        epsilon: the target root mean square error, in the unit of f.
        gamma: the ratio of the steps of neighbouring levels. Its inverse is an integer.
        T: the horizon that each level adds, log(d)^2 / 2, rounded up to a multiple of gamma. The
            default is lengthened for a model that relaxes slowly.
        L: the number of levels, (log log d + 2 log(1 / epsilon) + k1) / log(1 / gamma), rounded up.
        N: the number of samples, L / (K gamma^L) with K = (1 - gamma) / (1 - gamma^L), rounded up.
        y0: the start, a number or one for each station.
        k1: the constant in L.
        iterations: LCP iterations in a step, by default chosen from the model and checked.
    """

    epsilon: float = 0.01
    gamma: float = 0.05
    _: dataclasses.KW_ONLY
    T: float | None = None
    L: int | None = None
    N: int | None = None
    y0: Numbers = 0.0
    k1: float = -2.0
    iterations: int | None = None

    def __post_init__(self) -> None:
        checked: Document = {name: real(name, getattr(self, name), above=0) for name in ("epsilon", "gamma")}
        ratio = 1 / float(self.gamma)
        if ratio < 1.5 or abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(
                f"1 / gamma must be an integer of at least 2, so that the grids nest, but gamma = "
                f"{checked['gamma']:g} gives {ratio:.6g}. Try gamma = 1 / {max(2, round(ratio))}."
            )
        checked["k1"] = real("k1", self.k1)
        checked["T"] = None if self.T is None else real("T", self.T, above=0)
        for name in ("L", "N", "iterations"):
            checked[name] = None if getattr(self, name) is None else whole(name, getattr(self, name))
        start = check_start("y0", self.y0)
        vars(self).update(checked, y0=tuple(start.tolist()) if start.ndim else start.item())


def check_start(name: str, start: Numbers, dim: int | None = None) -> np.ndarray:
    """A start in the orthant. With `dim`, it is broadcast to that length."""
    start = np.asarray(as_array(name, start), float)
    if start.ndim > 1 or (dim is not None and start.shape not in ((), (dim,))):
        raise InputError(f"{name} must be a number or have shape ({dim or 'd'},), but has shape {start.shape}")
    if (i := first_fault(~(np.isfinite(start) & (start >= 0)))) is not None:
        raise InputError(f"{name}[{i}] is {start.ravel()[i]:g}, and a start must be finite and at least 0")
    return start if dim is None else np.broadcast_to(start, (dim,))


Method = AdaptiveMLMC | RandomizedMLMC


def check_method(method: object) -> Method:
    """A user's method, or the default one for None."""
    if not isinstance(method, AdaptiveMLMC | RandomizedMLMC | None):
        raise InputError(f"method must be jaxrbm.AdaptiveMLMC(...) or jaxrbm.RandomizedMLMC(...), not {method!r}")
    return method or AdaptiveMLMC()


# A pickled method may name one of these modules. Python looks for it before any code of ours could run.
sys.modules["jaxrbm.estimators.ladder"] = sys.modules["jaxrbm.estimators.paper"] = sys.modules[__name__]
