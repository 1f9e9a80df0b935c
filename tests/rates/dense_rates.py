"""Prefactors from formulas and from dense NumPy matrices, which share no code with the library."""

import numpy as np
import scipy.linalg


def tilted(h):
    return lambda u, x: (1 - u**2) ** 2 / 4 + h * u


def uniform_prefactor(sides, cutoff, squares=lambda k2: k2):
    """That of the double well over its uniform saddle, for the linear part `squares(k²)`."""

    def logarithm(modes):
        a = squares(sum(np.ix_(*[(np.pi * np.arange(modes) / side) ** 2 for side in sides])))
        ratio = (a + 2) / abs(a - 1)
        return np.log(
            ratio if cutoff is None else ratio * (a + cutoff - 1) / (a + cutoff + 2)
        ).sum()

    modes = [10**6, 1000, 100][len(sides) - 1]
    coarse, fine = logarithm(modes), logarithm(2 * modes)
    limit = fine + (fine - coarse) / (3 if len(sides) == 2 else 1)
    return np.exp(limit / 2) / (2 * np.pi)


def cosines(length, modes):
    """Midpoints, and the orthogonal matrix from the coefficients of cosines to scaled values."""
    x = (np.arange(modes) + 0.5) * length / modes
    k = np.pi / length * np.arange(modes)
    table = np.cos(np.outer(x, k))
    return x, k, table / np.linalg.norm(table, axis=0)


def no_flux_prefactor(length, parts, modes=400):
    """By collocation. `parts(x, k, table)` gives H_min, H_saddle, K, and the constraints' rows."""

    def logarithm(modes):
        minimum, saddle, onsager, rows = parts(*cosines(length, modes))
        low, top = (scipy.linalg.null_space(np.reshape(r, (-1, len(saddle)))) for r in rows)
        minimum, saddle = low.T @ minimum @ low, top.T @ saddle @ top
        if np.size(rows[1]):
            row = np.reshape(rows[1], (-1, len(onsager)))
            onsager = onsager - onsager @ row.T @ np.linalg.pinv(
                row @ onsager @ row.T, rcond=1e-12
            ) @ (row @ onsager) * (np.abs(row @ onsager).max() > 1e-8)
        growth = -np.linalg.eigvals(top.T @ onsager @ top @ saddle).real.min()
        ratio = np.linalg.slogdet(minimum)[1] - np.linalg.slogdet(saddle)[1]
        return ratio / 2 + np.log(growth / (2 * np.pi))

    return np.exp(2 * logarithm(modes) - logarithm(modes // 2))


def periodic_nucleus(saddle, well, length, temperature, dim, modes, cutoff=None):
    """The prefactor for the double well in a periodic cube, from the eigenvalues on two grids."""

    def logarithm(n):
        k = 2 * np.pi / length * np.fft.fftfreq(n, 1 / n)
        second = scipy.linalg.circulant(np.fft.ifft(k**2).real)
        laplace = second if dim == 1 else np.kron(second, np.eye(n)) + np.kron(np.eye(n), second)
        u = saddle(np.indices([n] * dim).reshape(dim, -1) * length / n)
        top = np.linalg.eigvalsh(laplace + np.diag(3 * u**2 - 1))
        low = sum(np.ix_(*[k**2] * dim)).ravel() + 3 * well**2 - 1
        ratio = np.log(low).sum() - np.log(-top[0]) - np.log(top[1 + dim :]).sum()
        if cutoff is not None:
            ratio += np.log(top + cutoff).sum() - np.log(low + cutoff).sum()
        # The nucleus is round, so each axis has the same share of ∫ |∇u|².
        slopes = u @ laplace @ u * (length / n) ** dim / dim
        orbit = dim * np.log(length * np.sqrt(slopes / (2 * np.pi * temperature)))
        return ratio / 2 + orbit + np.log(-top[0] / (2 * np.pi))

    coarse, fine = logarithm(modes), logarithm(2 * modes)
    return np.exp(fine + (fine - coarse) / (2**dim - 1))
