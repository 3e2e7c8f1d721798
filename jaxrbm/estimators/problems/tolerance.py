"""The accuracy that a user asks for."""

from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError, first_fault, real
from jaxrbm.functions.observable import Observable
from jaxrbm.model.arrays import as_array
from jaxrbm.shapes import Accuracy


class Tolerance(NamedTuple):
    """An output's half-width may be `atol + rtol * |value|`. Each is one number, or has the shape of f."""

    rtol: np.ndarray
    atol: np.ndarray

    def plain(self) -> tuple[float | list[float], float | list[float]]:
        """Both settings as Python's own numbers and lists."""
        return self.rtol.tolist(), self.atol.tolist()


def check_tolerance(rtol: Accuracy, atol: Accuracy, shape: tuple[int, ...] | None = None) -> Tolerance:
    """The tolerance that these settings give an f of this shape, or an error."""
    tolerance = Tolerance(_checked("rtol", rtol, shape), _checked("atol", atol, shape))
    if not np.all(tolerance.rtol + tolerance.atol > 0):
        raise InputError("rtol and atol are both 0, which no simulation can reach")
    return tolerance


def _checked(name: str, given: Accuracy, shape: tuple[int, ...] | None) -> np.ndarray:
    """One setting as an array that broadcasts to the shape. Only `atol` may be infinite."""
    setting = np.asarray(as_array(name, given), float)
    is_valid = setting >= 0
    if name == "rtol":
        is_valid &= np.isfinite(setting)
    fault = first_fault(~is_valid)
    if fault is not None:
        real(name, setting.flat[fault], at_least=0)  # raises the usual error for that number
    if shape is not None and setting.shape != shape[len(shape) - setting.ndim :]:
        raise InputError(f"{name} must be a number or have the shape of f, {shape}, but has shape {setting.shape}")
    return setting


def tolerance_for(f: Observable, rtol: Accuracy, atol: Accuracy) -> Tolerance:
    """The tolerance of f's outputs. If f returns a tree, either setting may be a tree like it."""

    def flattened(name: str, given: Accuracy) -> Accuracy:
        if f.layout is None or isinstance(given, np.ndarray):
            return given
        return f.layout.spread(name, given)

    return check_tolerance(flattened("rtol", rtol), flattened("atol", atol), f.shape)
