"""How small objects show themselves."""

import inspect


def call_of(instance: object) -> str:
    """The call that would make it, as far as it keeps its arguments under their own names."""
    arguments = []
    for name in inspect.signature(type(instance)).parameters:
        if hasattr(instance, name):
            value = getattr(instance, name)
            is_constant = hasattr(value, "values") and getattr(value, "ufl_shape", None) == ()
            arguments.append(f"{name}={float(value) if is_constant else value!r}")
    return f"{type(instance).__name__}({', '.join(arguments)})"
