"""Baseline: homoclinic snaking in the Swift-Hohenberg equation by pseudo-arclength continuation.

Follows critical points of ∫ (u + u'')²/2 - r u²/2 - 0.6 u³ + u⁴/4 on (0, 20π), with u' = 0 at both
ends, from a state localized at x = 0 at r = -0.2. Dense Galerkin method in cos(k x / 20) with exact
quadrature. From 73 modes on, twelve folds have relative errors below 1e-5. NumPy and SciPy only.
Prints one JSON line.
"""

import argparse
import json
import time

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import lapack

LENGTH = 20 * np.pi


def solve(modes=73, count=12, angle=0.5, max_step=0.3, tol=1e-3):
    """Return a dict with r at the first `count` folds and the Morse indices along the branch.

    `indices` has one entry for each segment between folds, the first and the last included, and
    `points` has (r, index) for every accepted point. The step is chosen so that the tangent turns
    by about `angle`. Newton's method stops after a correction of norm below `tol`. With
    `max_step` at 0.5 or more, a step can jump along the snake and miss a pair of folds.
    """
    k, cells = np.arange(modes), fft.next_fast_len(2 * modes, real=True)
    symbol = (1 - (np.pi * k / LENGTH) ** 2) ** 2
    unit = np.sqrt(cells / LENGTH)  # the basis is orthonormal in L²
    r_axis = np.eye(modes + 1)[-1]

    def project(values):
        return fft.dct(values, norm="ortho")[:modes] / unit

    def linearize(y):
        """Return the residual and the Hessian at y = (coefficients, r)."""
        u = unit * fft.idct(y[:-1], n=cells, norm="ortho")
        c = fft.dct((3 * u - 3.6) * u)[: 2 * modes - 1] / (2 * cells)
        toeplitz = sliding_window_view(np.concatenate([c[modes - 1 : 0 : -1], c[:modes]]), modes)
        hessian = toeplitz[::-1] + sliding_window_view(c, modes)
        hessian[0] /= np.sqrt(2)
        hessian[:, 0] /= np.sqrt(2)
        hessian[k, k] += symbol - y[-1]
        return (symbol - y[-1]) * y[:-1] + project((u - 1.8) * u * u), hessian

    def correct(y, normal, iterations=6):
        """Newton's method in a hyperplane. Return (point, tangent, Morse index), or None."""
        for _ in range(iterations):
            residual, hessian = linearize(y)
            # Block elimination: one LDLᵀ gives the correction, the tangent and the inertia.
            ldl, pivots, x, _ = lapack.dsysv(hessian.T, np.array([residual, y[:-1]]).T, lower=1)
            correction, tangent = np.append(x[:, 0], 0), np.append(x[:, 1], 1)
            tangent /= normal @ tangent
            correction -= (normal @ correction) * tangent
            y = y - correction
            if np.linalg.norm(correction) < tol:
                # Each 2 × 2 Bunch-Kaufman pivot has one negative eigenvalue.
                index = np.sum(ldl.diagonal()[pivots > 0] < 0) + np.sum(pivots < 0) // 2
                return y, tangent / np.linalg.norm(tangent), int(index)
        return None

    def locate_fold(y0, t0, y1, t1):
        """Find the extremum of r by cubic Hermite interpolation on a shrinking bracket."""
        for _ in range(20):
            h = np.linalg.norm(y1 - y0)
            b, c = 3 * (y1 - y0) - h * (2 * t0 + t1), 2 * (y0 - y1) + h * (t0 + t1)
            roots = np.roots([3 * c[-1], 2 * b[-1], h * t0[-1]]).real
            s = roots[np.argmin(abs(roots - 0.5))]
            y, t, _ = correct(y0 + s * (h * t0 + s * (b + s * c)), (y1 - y0) / h)
            curvature = (2 * b[-1] + 6 * s * c[-1]) / h**2
            remainder = t[-1] ** 2 / (2 * curvature)  # r - r_fold on the osculating parabola
            if abs(remainder) < 1e-8:
                return float(y[-1] - remainder)
            y0, t0, y1, t1 = (y, t, y1, t1) if t[-1] * t0[-1] > 0 else (y0, t0, y, t)
        raise RuntimeError("The fold was not located.")

    x = LENGTH * (np.arange(cells) + 0.5) / cells
    start = np.append(project(0.6 * np.cos(x) / np.cosh(0.3 * x)), -0.2)
    y, tangent, index = correct(start, -r_axis, iterations=20)
    u = unit * fft.idct(y[:-1], n=cells, norm="ortho")
    energy = (symbol - y[-1]) @ y[:-1] ** 2 / 2 + LENGTH * np.mean(u**4 / 4 - 0.6 * u**3)

    folds, indices, points = [], [index], [(float(y[-1]), index)]
    step, bend = 0.1, 0.0
    while len(folds) < count:
        new = correct(y + step * tangent + step**2 / 2 * bend, tangent)  # second-order predictor
        turn = np.linalg.norm(new[1] - tangent) if new else np.inf
        if turn > 2 * angle:
            step /= 2
            if step < 1e-8:
                raise RuntimeError(f"The step size underflowed at r = {y[-1]}.")
            continue
        if new[1][-1] * tangent[-1] < 0:
            folds.append(locate_fold(y, tangent, *new[:2]))
            indices.append(new[2])
        bend = (new[1] - tangent) / step
        y, tangent, index = new
        points.append((float(y[-1]), index))
        step = min(max_step, step * min(2, angle / turn))
    return {"folds": folds, "indices": indices, "points": points, "start_energy": float(energy)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--modes", type=int, default=73)
    args = parser.parse_args()
    began = time.process_time()
    result = solve(args.modes)
    seconds, steps = time.process_time() - began, len(result.pop("points")) - 1
    print(json.dumps({"modes": args.modes, "seconds": seconds, "steps": steps, **result}))
