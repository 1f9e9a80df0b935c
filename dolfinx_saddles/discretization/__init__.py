"""A problem as a `Functional` of finitely many unknowns."""
