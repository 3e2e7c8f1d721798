"""Arithmetic on the host that several parts of the library need."""

import numpy as np


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """top / bottom, and `otherwise` where bottom is not above 0."""
    is_defined = bottom > 0
    return np.where(is_defined, top / np.where(is_defined, bottom, 1), otherwise)
