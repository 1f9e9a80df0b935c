"""The L² gradient flow by linearised backward Euler steps, with a posteriori error control.

After Bartels, "A posteriori error analysis for time-dependent Ginzburg-Landau type equations".
`scheme.py` has the step and its indicators (sections 4.2 and 6), `stepper.py` their tolerances
(section 7), `eigenvalue.py` the eigenvalue Λ (section 5), and `report.py` Theorem 2.1.
"""

from .flow import LinearizedFlow

__all__ = ["LinearizedFlow"]
