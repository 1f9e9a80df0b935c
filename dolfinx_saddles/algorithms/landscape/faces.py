"""The test of whether a point's downward neighbours are complete, by ∂∂ = 0 in the Morse complex.

The unstable manifold of a point of index k is a cell, and those of the points of index k - 1 that
it leads to are its faces. They make up a sphere, so each face of a face is shared by two of them.
No proper part of a sphere has that property. A face that is attached twice, and so borders only
itself, is beyond this test.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

from ..morse import Morse


def closed_cells(spectra: Sequence[Morse], edges: Iterable[tuple[int, int]]) -> set[int]:
    """The points whose known faces form a cycle modulo 2.

    An unresolved mode may be an unstable one, whose faces no search can reach.
    """
    faces: list[set[int]] = [set() for _ in spectra]
    for a, b in edges:
        if spectra[b].index + spectra[b].unresolved >= spectra[a].index - 1:
            faces[a].add(b)

    def is_cycle(own: set[int]) -> bool:
        shared = Counter(ridge for face in own for ridge in faces[face])
        explored = all(faces[face] or spectra[face].unresolved for face in own)
        return len(own) > 1 and explored and not any(count % 2 for count in shared.values())

    return {point for point, own in enumerate(faces) if is_cycle(own)}
