"""The masses and the integral constraints that a flow keeps. Everything here is collective."""

import numpy as np

from ...algebra.retraction import largest_terms, retract, solve_gram
from ...discretization.base import Discretization
from ...discretization.dissipation import Dissipation
from ...support.parallel import Array, dot

# A gradient with at most this fraction of its length outside the span of the masses' lies in it.
_DEPENDENT = 1e-8
# The relative error up to which a constraint follows from the masses.
_IMPLIED = 1e-10


class Invariants:
    """The invariants on one mesh.

    Args:
        x: A state on that mesh.
        masses: The integral of u in each component; by default those of the state.

    Attributes:
        mass_rows: The gradients of the conserved masses.
        is_independent: For each constraint, whether it is more than a conserved mass.
    """

    def __init__(
        self, functional: Discretization, dissipation: Dissipation, x: Array, masses: Array | None
    ) -> None:
        self._comm, self._dissipation, space = functional.comm, dissipation, functional.space
        self._of_origin = space.origin * dissipation.volumes
        self.masses = self.integrals(functional, x) if masses is None else masses
        self.mass_rows = dissipation.weights[dissipation.conserved]
        constants = space.constants()[dissipation.conserved]
        self._normals = constants / dot(self._comm, self.mass_rows, constants).diagonal()[:, None]
        diagonal = np.array([row[c] != 0 for c, row in enumerate(dissipation.mobility.entries)])
        self._can_move = (diagonal | dissipation.at_equilibrium)[space.component]
        self.is_independent = np.ones(len(functional.constraints.names), dtype=bool)
        if functional.constraints.names and len(constants):
            rows, elsewhere = (functional.constraints.evaluate(y)[1] for y in (x, x + 1))
            parts = rows, self._without_masses(rows), rows - elsewhere
            lengths, *remainders = (dot(self._comm, part, part).diagonal() for part in parts)
            self.is_independent = ~(sum(remainders) <= _DEPENDENT**2 * lengths)

    def integrals(self, functional: Discretization, x: Array) -> Array:
        """The integral of u in each component."""
        return self._of_origin + self._dissipation.masses(functional, x)

    def imposed(self, functional: Discretization, x: Array) -> Array:
        """A state near `x` that has the masses and meets the constraints; NaN if there is none."""
        if functional.constraints.is_nodal:
            return self._with_nodes(functional, x)
        if len(self._normals):
            defects = self.masses - self._of_origin - self._dissipation.masses(functional, x)
            x = x + np.dot(defects[self._dissipation.conserved], self._normals)
        return self._retracted(functional, x) if functional.constraints.names else x

    def _with_nodes(self, functional: Discretization, x: Array) -> Array:
        """`imposed` under bounds or at unit length, where no integral follows from a shift."""
        constraints, conserved = functional.constraints, self._dissipation.conserved
        kept, targets = self.is_independent, (self.masses - self._of_origin)[conserved]
        if not (kept.any() or conserved.any()):
            return constraints.nearest(x)

        def integrals(x: Array) -> tuple[Array, Array]:
            masses = self._dissipation.masses(functional, x)[conserved]
            if not kept.any():
                return masses, self.mass_rows
            values, rows = constraints.evaluate(x)
            return np.append(masses, values[kept]), np.vstack([self.mass_rows, rows[kept]])

        targets, weights = np.append(targets, constraints.targets[kept]), functional.mass.diagonal()
        return constraints.meeting(
            x, targets, integrals, lambda rows: rows / weights * self._can_move
        )

    def _retracted(self, functional: Discretization, x: Array) -> Array:
        constraints, kept = functional.constraints, self.is_independent

        def evaluate(x: Array) -> tuple[Array, Array]:
            values, rows = constraints.evaluate(x)
            return values[kept], rows[kept]

        def normals(rows: Array) -> Array:
            return functional.solve_mass(self._without_masses(rows)) * self._can_move

        if kept.any():
            x = retract(self._comm, x, constraints.targets[kept], evaluate, normals)
        values, rows = constraints.evaluate(x)
        excess, sizes = values - constraints.targets, abs(x) + abs(functional.space.origin).max()
        terms = abs(constraints.targets) + largest_terms(self._comm, rows, sizes)
        if (abs(excess) > _IMPLIED * terms)[~kept].any():
            raise ValueError("A constraint changes the integral of a component that is conserved.")
        if not kept.any():
            return x
        # What the retraction takes for rounding would still show in the energy.
        return x - solve_gram(dot(self._comm, rows[kept], rows[kept]), excess[kept]) @ rows[kept]

    def _without_masses(self, rows: Array) -> Array:
        return rows - dot(self._comm, rows, self._normals) @ self.mass_rows
