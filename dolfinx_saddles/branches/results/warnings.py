"""The warnings about a branch that is incomplete or unresolved."""

from ...support.errors import warn
from ..options import OPTIONS
from .branch import Branch, EndReason


def incompleteness_notes(branch: Branch) -> list[str]:
    """A sentence for each end that the user has not asked for, and for unresolved solutions."""
    values = [record.parameter for record in (branch.records[0], branch.records[-1])]
    complete = EndReason.SPAN, EndReason.STOP, EndReason.LOOP, EndReason.IMAGE, EndReason.JOINED
    sentences = [
        f"The branch ends early at {branch.name} = {value:.8g}: {end.rstrip('.')}."
        for value, end in zip(values, branch.ends, strict=True)
        if end not in complete
    ]
    parameter, covered = branch.continuation.parameter, [r.parameter for r in branch.records]
    constant = max(covered) - min(covered) <= OPTIONS.zero_eigenvalue * parameter.scale
    if constant and EndReason.LOOP in branch.ends:
        sentences.append(
            f"The branch is a closed curve at the one value {branch.name} = {covered[0]:.8g}, as "
            "when the problem has a symmetry only there. Its branch points are not detected; start "
            "at another value."
        )
    if (modes := branch.continuation.spectral) is not None:
        return sentences + [
            f"spectral={modes} does not resolve all its solutions, such as that at {branch.name} = "
            f"{record.parameter:.8g}: see the column estimate; or waves that are left out may be "
            "unstable, so that events are missing. Raise it."
            for record in [record for record in branch.records if not record.resolved][:1]
        ]
    if rough := [record.parameter for record in branch.records if not record.resolved]:
        sentences.append(
            f"The mesh does not resolve the solution at {len(rough)} event(s), the first at "
            f"{branch.name} = {rough[0]:.8g}, so they may be artefacts. Refine it, or give tol."
        )
    return sentences


def warn_of(branch: Branch, unfolded: list[float], interrupted: bool) -> None:
    """Warn of a branch's shortcomings, and of the unfolded branch points that it passes."""
    sentences = incompleteness_notes(branch) + [
        f"Near {branch.name} = {value:.6g} an eigenvalue approaches zero and turns back: the mesh "
        "may have opened a branch point, and the branch then follows one of its arms. "
        "bifurcation_diagram follows the others. A mesh with the problem's symmetry opens none."
        for value in unfolded[:1]
    ]
    if interrupted and EndReason.INTERRUPT not in branch.ends:
        sentences.append("Ctrl-C came after the branch was complete.")
    if sentences:
        warn(" ".join([*sentences, "All its points are kept."]))
