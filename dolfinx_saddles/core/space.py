"""What the unknowns of a functional stand for. All methods are collective."""

import numpy as np

from ..support.parallel import Array


class Space:
    """The space ℝⁿ, held whole by each rank. A subclass makes the unknowns those of a field u.

    Attributes:
        size: The number of unknowns on all ranks.
        cells: The number of cells of the mesh; without a mesh, that of the unknowns.
        origin: The value of each component of u from which states, and their sizes, are measured.
    """

    def __init__(self, size: int) -> None:
        self.size, self.cells, self.origin = size, size, np.zeros(1)

    def max_norm(self, v: Array) -> float:
        """max |v|, for a variation."""
        return float(self.max_norms(v).max())

    def max_norms(self, v: Array) -> Array:
        """max |v| for each component of a variation."""
        return np.abs(v).max(keepdims=True)

    def peak(self, x: Array) -> float:
        """max |u - origin| for a state, which unlike a variation includes its boundary data."""
        return self.max_norm(x)

    def oscillations(self, x: Array) -> Array:
        """max u - min u, for each component of a state."""
        return np.ptp(x, keepdims=True)

    def weighted(self, v: Array) -> Array:
        """A variation times a fixed weight, which singles out a basis in any eigenspace."""
        return v * np.arange(1, self.size + 1)
