"""A problem that is given as a UFL functional, with its `DirichletBC`s; see `Problem.from_form`."""
