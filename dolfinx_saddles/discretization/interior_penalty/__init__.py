"""The C⁰ interior penalty method, for potentials with second derivatives.

See Brenner, "C⁰ interior penalty methods". The Lagrange elements stay, and terms on the facets
make up for the jumps of their normal derivatives.
"""
