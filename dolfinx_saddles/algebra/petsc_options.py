"""A solver's PETSc options, from the user's dict and from PETSc's database alike."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from ..support.errors import ConvergenceError, warn

# PETSc objects get this before the user's prefix. So they never read the database's entries by
# themselves, and each sees only the options that are meant for it.
_OWN = "saddles_"
_NEWTON = ("snes_max_it", "snes_monitor")


@dataclass(frozen=True)
class PetscOptions:
    """PETSc options without their prefix.

    Attributes:
        given: The user's `petsc_options`.
        values: The options of the command line and of PETSC_OPTIONS, overridden by `given`.
    """

    prefix: str
    given: Mapping[str, Any]
    values: Mapping[str, Any]

    @classmethod
    def read(cls, prefix: str, given: Mapping[str, Any] | None = None) -> "PetscOptions":
        """Read PETSc's database now, and check the user's arguments."""
        if not isinstance(prefix, str) or not prefix.isidentifier():
            raise ValueError(f"petsc_options_prefix must be a name like 'run_', not {prefix!r}.")
        if not isinstance(given, Mapping | None):
            raise TypeError("petsc_options must be a dict such as {'ksp_rtol': 1e-8}.")
        given = {str(key).lstrip("-").lower(): value for key, value in (given or {}).items()}
        database = PETSc.Options()
        found = {
            name.lower().removeprefix(prefix.lower()): database.getString(name, "") or None
            for name in database.getAll()
            if name.lower().startswith(prefix.lower())
        }
        if idle := [key for key in found | given if key.startswith("snes_") and key not in _NEWTON]:
            warn(
                f"The option {idle[0]} has no effect: Newton's method does not use SNES, and reads "
                f"only {' and '.join(_NEWTON)}."
            )
        return cls(prefix, given, found | given)

    @property
    def petsc_prefix(self) -> str:
        """The prefix of the PETSc objects that these options configure."""
        return _OWN + self.prefix

    def within(self, part: str) -> "PetscOptions":
        """The options of an inner solver: those that start with `part`."""
        inner = {k.removeprefix(part): v for k, v in self.only(part).values.items()}
        return PetscOptions(self.prefix + part, {}, inner)

    def only(self, *start: str) -> "PetscOptions":
        """The options whose names begin with one of `start`."""
        chosen = {name: value for name, value in self.values.items() if name.startswith(start)}
        return PetscOptions(self.prefix, {}, chosen)

    @contextmanager
    def applied(self, solver: Any, defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Configure a PETSc solver. Set it up in the block, where its parts read options too."""
        database, values = PETSc.Options(self.petsc_prefix), {**(defaults or {}), **self.values}
        try:
            with self.explaining():
                for key, value in values.items():
                    database[key] = value
                solver.setOptionsPrefix(self.petsc_prefix)
                solver.setFromOptions()
                yield
        finally:
            for key in values:
                del database[key]

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn PETSc's own errors into ones that name the likely cause."""
        try:
            yield
        except (PETSc.Error, SystemError) as error:
            if self.values:
                raise ValueError(
                    f"PETSc refused the petsc_options {dict(self.values)}, which may also come "
                    f"from the command line with the prefix {self.prefix}:\n{error}"
                ) from None
            raise ConvergenceError(
                "PETSc could not solve with a matrix that is singular, not finite or too large for "
                f"the memory. Check the potential at this state. PETSc says:\n{error}"
            ) from None
