"""The scalar parameters of a problem that can be varied on a fixed mesh."""

from typing import Any

from dolfinx import fem

from .callables import any_takes
from .problem import Problem
from .terms import BUILT_IN


def value_of(problem: Problem, name: Any) -> float:
    """The value of a scalar parameter, or an error that says why it cannot be varied."""
    if not isinstance(name, str):
        raise TypeError(f"parameter must be a name such as 'lam', not {type(name).__name__}.")
    has_potential = problem.potential is not None
    values = {own: getattr(problem, own) for own in BUILT_IN if has_potential} | dict(
        problem.parameters
    )
    if name not in values:
        scalars = ", ".join(repr(k) for k, value in values.items() if isinstance(value, float))
        listed = f"the scalars {scalars}" if scalars else "none; name a Constant in parameters"
        raise ValueError(f"The problem has no parameter {name!r}. It has {listed}.")
    if isinstance(values[name], fem.Function):
        raise ValueError(
            f"The parameter {name} is a Function, and only a number can be varied. Multiply the "
            "function by a second parameter, and vary that."
        )
    if values[name] is None:
        what = "constrains no mean" if name == "mean" else "has no long-range term"
        raise ValueError(f"The problem {what} that could be varied; give it {name}=...")
    if isinstance(values[name], str):
        raise ValueError(f"The problem's {name} is the parameter {values[name]!r}; vary that.")
    if not isinstance(values[name], float):
        raise ValueError(
            f"The problem's {name} is no single number. Write it with one of the parameters, as a "
            "callable or a constraint, and vary that."
        )
    if not has_potential:
        return float(values[name])
    arguments = problem.terms.arguments
    if name in problem.parameters and any_takes(arguments.shapes(), [name]):
        raise ValueError(
            f"{name} changes the shape, and a branch cannot move its mesh. Map the domain to a "
            "fixed one, so that the parameter enters the energy."
        )
    if name in problem.parameters and any_takes(arguments.keys(), [name]):
        raise ValueError(
            f"{name} decides where a boundary condition applies, which changes in jumps on a mesh. "
            "Let the condition's data depend on it instead."
        )
    return float(values[name])


def require_admissible(problem: Problem, name: str, low: float) -> None:
    """Reject a least value of a parameter at which the problem's diffusion is not positive."""
    is_diffusion = name == "diffusion" and name not in problem.parameters
    if is_diffusion and (low < 0 or not (low or problem.terms.density.has_gradients)):
        raise ValueError(f"The span reaches diffusion = {low:g}, but that must stay positive.")
