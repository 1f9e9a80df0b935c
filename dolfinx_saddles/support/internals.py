"""The few uses of DOLFINx's private members, to be checked with each of its releases."""

from typing import Any


def cpp_object(wrapper: Any) -> Any:
    """The C++ object behind a mesh, space, vector or tags; several wrappers may have one."""
    return wrapper._cpp_object
