"""Runs some jobs with the axes of every annotated array checked at each call, and prints how many were."""

import collections
import functools
import inspect
import sys
import typing

import jaxtyping

checked, faults = collections.Counter(), set()


def with_axes_checked(function):
    """Axes of one name must agree within a call. Whether an array is NumPy's or JAX's is left to mypy."""
    signature = inspect.signature(function)

    @functools.cache
    def shapes():
        try:
            hints = typing.get_type_hints(function)
        except NameError:  # a name that is imported only for mypy
            return {}
        arrays = {name: (typing.get_args(hint) or [hint])[0] for name, hint in hints.items()}
        return {name: jaxtyping.Shaped[typing.Any, x.dim_str] for name, x in arrays.items() if hasattr(x, "dim_str")}

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        given = signature.bind(*arguments, **keywords).arguments | {"return": result}
        with jaxtyping.jaxtyped("context"):
            for name, shape in shapes().items():
                if hasattr(given.get(name), "shape"):
                    checked[function.__qualname__] += 1
                    if not isinstance(given[name], shape):
                        faults.add(f"{function.__qualname__}: {name} is {given[name].shape}, not [{shape.dim_str}]")
        return result

    return call


def main():
    import numpy as np

    import jaxrbm

    for module in [module for name, module in list(sys.modules.items()) if name.startswith("jaxrbm.")]:
        classes = [x for x in vars(module).values() if inspect.isclass(x) and x.__module__ == module.__name__]
        for owner in (module, *classes):
            for name, function in list(vars(owner).items()):
                is_ours = inspect.isfunction(function) and function.__module__.startswith("jaxrbm.")
                is_ours = is_ours and name != "advance"  # which Numba compiles
                if is_ours and not name.startswith("__") and "stacklevel" not in inspect.getsource(function):
                    setattr(owner, name, with_axes_checked(function))

    line = jaxrbm.Network([1, 0, 0], [0.5, 0.6, 0.7], np.eye(3, k=1), service_scv=0.5)
    jaxrbm.analyze(line, rtol=0.1)
    jaxrbm.gradient(jaxrbm.families.harrison_tandem().replace(upper=[2, 3]), lambda y: y.sum(), rtol=0.3)
    # Three faces, two coordinates and four noises tell those axes apart.
    mixing = np.array([[1.0, 0.0, 0.5, 0.2], [0.0, 1.0, 0.5, -0.2]])
    triangle = jaxrbm.Polyhedron.simplex(2)
    shares = jaxrbm.ControlledRBM(lambda y, _: -y, factor=lambda y, _: (1 + y[0]) * mixing, dim=2, domain=triangle)
    jaxrbm.estimate(shares, lambda y: y, rtol=0.3)
    print(len(checked), *sorted(faults), sep="\n")


if __name__ == "__main__":
    main()
