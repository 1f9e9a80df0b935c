"""Scalar auxiliary variable (SAV) schemes for Allen-Cahn, Cahn-Hilliard and related flows.

After Chen, Mao and Shen, "Optimal error estimates for the scalar auxiliary variable finite-element
schemes for gradient flows". `auxiliary.py` has the linear solve of a step, `schemes.py` the time
discretizations, `splitting.py` the choice of stabilization and shift, and `estimator.py` the error
estimates. `stepper.py` joins them into a `TimeStepper`.
"""

from .flow import SAVFlow

__all__ = ["SAVFlow"]
