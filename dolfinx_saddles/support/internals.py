"""The few uses of DOLFINx's private members, to be checked with each of its releases."""

from typing import Any


def core(wrapper: Any) -> Any:
    """The C++ object behind a mesh, space, vector or tags; several wrappers may share one."""
    return wrapper._cpp_object
