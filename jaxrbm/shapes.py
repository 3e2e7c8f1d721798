"""Names for the arrays that recur, with their axes.

`d` counts the stations, and `faces` the sides of the state space at which a path is pushed back.
On a device the samples are the last axis, so that a station is a row and every operation vectorises.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

# What a user hands in has no type that we could state: parameters, f's result, a table, a file's content.
PyTree = Any
Stored = Mapping[str, PyTree]

UserFunction = Callable[..., object]
Document = dict[str, object]  # what we write out or show: settings, a row of a table, a stored result
# A tolerance: a number, an array, or a tree of them by name or by position.
Accuracy = float | np.ndarray | Array | Sequence["Accuracy"] | Mapping[str, "Accuracy"]

# On a device.
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]
Keys = UInt32[Array, "2 samples"]
States = Float[Array, "d samples"]
Faces = Float[Array, "faces samples"]
Block = Float[Array, "rows steps samples"]
Values = Float[Array, "outputs samples"]

# On the host, in float64.
Seed = UInt32[np.ndarray, "2"]
PerStation = Float[np.ndarray, " d"]
PerOutput = Float[np.ndarray, " outputs"]
WhichOutputs = Bool[np.ndarray, " outputs"]
Parameters = Float[np.ndarray, " parameters"]
Columns = Float[np.ndarray, "rows columns"]
