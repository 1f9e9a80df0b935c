"""The search extension method: many solutions without a guess. Everything here is collective.

After Liu, Xie and Yuan, "Convergence analysis of a spectral-Galerkin-type search extension method
for finding multiple solutions to semilinear problems". The steps of their algorithm are:

    1      the eigenpairs of the quadratic part            eigenspaces.py
    2      the critical points on their span               subspace_roots.py
    3, 5   the extension of each to a solution             homotopies.py
    4      the discrete equations, with F'(u) interpolated  `Eigenbasis.system`
"""

from dataclasses import replace

from ...support.errors import ConvergenceError
from ...support.parallel import Array
from ...support.progress import progress
from ..acceptance import Solution, accept
from ..solution_set import SolutionSet
from .eigenspaces import Eigenbasis
from .homotopies import Extended


def extend_guesses(
    basis: Eigenbasis, guesses: list[Array]
) -> tuple[list[Solution], list[int | str]]:
    """Extend critical points of the subspace, and verify and classify the distinct solutions.

    Returns:
        Those solutions, and for each guess the position of its solution or why it has none.
    """
    functional, system = basis.functional, basis.system

    def accepted(extended: Extended) -> Solution | str:
        if isinstance(extended, str):
            return extended
        try:
            return accept(functional, extended, system=None if system is functional else system)
        except ConvergenceError as error:
            return str(error)

    def classified(solution: Solution) -> Solution:
        # The modes are left out, since there may be a thousand solutions.
        morse = solution.classified(functional).spectrum
        values = morse.values[: morse.index + morse.nullity + 1]
        return replace(solution, morse=replace(morse, values=values, modes=morse.modes[:0]))

    with progress(functional.ranks, "search_extension") as report:
        extended = basis.extend_all(guesses, report)
    found = SolutionSet(functional, orbits=False)
    outcomes = [s if isinstance(s, str) else found.add(s) for s in basis.map(accepted, extended)]
    return basis.map(classified, found.members), outcomes
