"""Computer-assisted proofs that an exact solution lies near a computed one.

docs/certificates.md states the theorem. `proof` checks its hypotheses with the bounds of
`residual`, `gap`, `inertia`, `sobolev` and `kantorovich`, which hold for any function on any mesh.
`search`, `approximation`, `galerkin`, `counting` and `options` only choose the function and the
meshes at which those bounds are evaluated.
"""
