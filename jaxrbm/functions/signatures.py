"""The forms that a user's f, drift and factor may have, and what to say when one has another."""

import inspect
import warnings

from jaxrbm.errors import InputWarning
from jaxrbm.shapes import UserFunction

_FORMS = {
    "f": (
        "f is f(y) or f(y, params), and either may end in `*, pushes` or `*, t`. The second form needs params= in "
        "estimate, unless the model is a ControlledRBM."
    ),
    "drift": "The drift is drift(y, params), or drift(y, params, *, t) if it depends on the time.",
    "factor": "The factor is factor(y, params), or factor(y, params, *, t) if it depends on the time.",
}
_NAMES_OF_TIME = ("t", "time")


def parameters_of(f: UserFunction | None) -> list[inspect.Parameter]:
    """The parameters in a function's signature, or none if Python cannot read it."""
    try:
        return list(inspect.signature(f).parameters.values())  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []


def about_failure(name: str, error: Exception, dim: int) -> str:
    """What to say of an error that the function `name`, which is a key of `_FORMS`, raised while it was traced."""
    cause = str(error).strip().split("\n")[0]
    is_slip_in_signature = isinstance(error, TypeError) and "() " in cause and "argument" in cause
    if is_slip_in_signature and _calls_made(error) == 0:
        return f"{name} has the wrong arguments: {cause}\n{_FORMS[name]}"
    return (
        f"{name} cannot be traced by JAX on a state of shape ({dim},): {type(error).__name__}: {cause}\n"
        f"It must return arrays, and use jax.numpy and jnp.where in place of NumPy, math and `if`. {_FORMS[name]}"
    )


def _calls_made(error: Exception) -> int:
    """How many functions outside this library an error has passed through. With none, the call itself failed."""
    count = 0
    entry = error.__traceback__
    while entry is not None:
        count += not entry.tb_frame.f_globals.get("__name__", "").startswith("jaxrbm.")
        entry = entry.tb_next
    return count


def time_parameter(function: UserFunction) -> inspect.Parameter | None:
    """The parameter `t` of a drift or a factor, if it has one after the state and the parameters."""
    return next((parameter for parameter in parameters_of(function)[2:] if parameter.name == "t"), None)


def warn_if_misses_time(name: str, function: UserFunction) -> None:
    """Warn if a drift or a factor at finite times has an argument that is named for the time, and is not given it."""
    names = [parameter.name for parameter in parameters_of(function)[1:] if parameter.name in _NAMES_OF_TIME]
    if names and time_parameter(function) is None:
        message = f"the {name}'s argument {names[0]} is not given the time. {_FORMS[name]} Else rename the argument."
        warnings.warn(message, InputWarning, stacklevel=6)


def _is_given_time(parameter: inspect.Parameter) -> bool:
    return parameter.name == "t" and parameter.kind == parameter.KEYWORD_ONLY and parameter.default is parameter.empty


def warn_if_f_expects_time(f: UserFunction | None) -> None:
    """Warn if an f that is read at finite times seems to take its second argument for the time."""
    parameters = parameters_of(f)
    names = [parameter.name for parameter in parameters]
    if len(names) > 1 and names[1] in _NAMES_OF_TIME and not _is_given_time(parameters[1]):
        warnings.warn(
            f"the second argument of f is named {names[1]}, but it is not given the time. For that, write f(y, *, t) "
            "or f(y, params, *, t), with no default. Else rename the argument.",
            InputWarning,
            stacklevel=3,
        )
