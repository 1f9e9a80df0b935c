"""The Legendre-Hadamard condition, without which a state has no finite index."""

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array, anywhere, largest

# A negative modulus below this fraction of the largest is no loss of ellipticity.
_NEGLIGIBLE = 1e-6
# The number of random directions that are tested.
_WAVES = 32


def meets_legendre_hadamard(comm: MPI.Intracomm, cells: Array, dim: int) -> bool:
    """Whether moduli ∂²F/∂∇u², one matrix a row, are nonnegative for plane waves. Collective."""
    limit = -_NEGLIGIBLE * largest(comm, np.abs(cells))
    suspects = cells[np.linalg.eigvalsh(cells)[:, 0] < limit]
    suspects = suspects.reshape(-1, *(cells.shape[1] // dim, dim) * 2)
    waves = np.random.default_rng(0).standard_normal((_WAVES, dim))
    acoustic = (np.einsum("ciajb,a,b->cij", suspects, k, k) / (k @ k) for k in waves)
    return not anywhere(comm, any((np.linalg.eigvalsh(a) < limit).any() for a in acoustic))
