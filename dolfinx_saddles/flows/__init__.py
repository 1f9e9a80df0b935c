"""Gradient flows G ∂u/∂t = -E'(u), where the metric G is the L² or the H⁻¹ product.

`flow.py` has the time loop. It advances a `TimeStepper` (`stepper.py`) under the step-size control
of `control.py` and the mesh adaptation of `remeshing.py`. `sav/` and `linearized/` are the schemes.
"""
