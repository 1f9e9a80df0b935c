"""A solver's PETSc options, which reach PETSc's global database only while they are read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


class Options:
    """An options prefix, and the options that the user gave without it."""

    def __init__(self, prefix: str, given: Mapping[str, Any] | None = None) -> None:
        if not isinstance(prefix, str) or not prefix.isidentifier():
            raise ValueError(f"petsc_options_prefix must be a name like 'run_', not {prefix!r}.")
        if not isinstance(given, Mapping | None):
            raise TypeError("petsc_options must be a dict such as {'ksp_rtol': 1e-8}.")
        self.prefix = prefix
        self.given = {str(key).lstrip("-"): value for key, value in (given or {}).items()}

    def within(self, part: str) -> "Options":
        """The options of an inner solver: those that start with `part`."""
        inner = {k.removeprefix(part): v for k, v in self.given.items() if k.startswith(part)}
        return Options(self.prefix + part, inner)

    def only(self, *start: str) -> "Options":
        """The options whose names begin with one of `start`."""
        return Options(self.prefix, {k: v for k, v in self.given.items() if k.startswith(start)})

    def concern(self, start: str) -> bool:
        """Whether the user or the command line sets an option whose name begins with `start`."""
        names = [*self.given, *PETSc.Options(self.prefix).getAll()]
        return any(name.startswith(start) for name in names)

    @contextmanager
    def applied(self, solver: Any, defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Configure a PETSc solver, to be set up in the block, where its parts read options too.

        The user's options overrule the command line's, and those overrule `defaults`.
        """
        database = PETSc.Options(self.prefix)
        values = {k: v for k, v in (defaults or {}).items() if k not in database} | self.given
        before = {key: database.getString(key, "") for key in values if key in database}
        try:
            for key, value in values.items():
                database[key] = value
            solver.setOptionsPrefix(self.prefix)
            solver.setFromOptions()
            yield
        except PETSc.Error as error:
            if not self.given:
                raise
            raise ValueError(f"PETSc refused the petsc_options {self.given}:\n{error}") from None
        finally:
            for key in values:
                del database[key]
            for key, value in before.items():
                database[key] = value
