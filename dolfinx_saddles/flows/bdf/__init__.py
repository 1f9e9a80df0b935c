"""`GradientFlow`: backward differentiation formulas of variable step and order.

`formulas.py` has their weights, `corrector.py` solves the equations of a step, and `stepper.py`
estimates its error and chooses the order. `growth.py` watches for unstable modes, and `transfer.py`
moves the time levels to another mesh.
"""

from .flow import GradientFlow

__all__ = ["GradientFlow"]
