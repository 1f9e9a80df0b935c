"""The Galerkin discretization of a problem that is given as a UFL functional L.

If the space has dual fields p, a state is the vector (u, p), on the manifold ∂L/∂p = 0. There L is
the reduced energy of u. Norms, the mass and the metric ignore p.

    functional.py   the `Functional`, with hessian.py, space.py and symmetry.py
    forms.py        the derivatives of L, which assembly.py binds to a mesh
    moduli.py       the inner product that L suggests, of which scales.py makes the metric
    duals.py        the retraction to that manifold
    estimate.py     the hierarchical error estimator
"""
