"""Baseline: the double gyroid of the Landau-Brazovskii energy by preconditioned L-BFGS.

Minimizes the mean of 0.005 (u + Δu)² - u² - u³/3 + u⁴/24 over u of mean zero on the periodic cube
of side 2π√6. Fourier pseudo-spectral on n³ points, with two real FFTs per gradient, no dealiasing
and no use of the space group. NumPy and SciPy only. Prints one JSON line.
"""

import argparse
import json
import time

import numpy as np
from scipy import fft, optimize


def solve(n=64, shift=3.0, memory=3, ftol=2e-7):
    """Return the mean energy density at the minimum on an n³ grid.

    The unknowns are the Fourier coefficients times sqrt(0.01 (1 - |k|²)² + shift). L-BFGS keeps
    `memory` pairs and stops when a step lowers the energy by less than the fraction `ftol`. The
    defaults leave a relative error below 1e-6 for n = 48, 64 and 96.
    """
    k, kz = fft.fftfreq(n, 1 / n), fft.rfftfreq(n, 1 / n)
    symbol = 0.01 * (1 - (k[:, None, None] ** 2 + k[:, None] ** 2 + kz**2) / 6) ** 2
    weight = np.where((kz == 0) | (2 * kz == n), 1.0, 2.0)  # the real FFT omits the conjugates
    scale = 1 / np.sqrt(weight * (symbol + shift))
    scale[0, 0, 0] = 0  # the mean stays zero
    dual = weight * scale
    diagonal = np.repeat(dual * symbol * scale, 2)

    def energy_and_gradient(z):
        coefficients = scale * z.view(complex).reshape(scale.shape)
        u = fft.irfftn(coefficients, (n, n, n), norm="forward", overwrite_x=True)
        square = u * u
        potential = np.vdot(square, square) / 24 - np.vdot(square, u) / 3 - np.vdot(u, u)
        derivative = fft.rfftn((square / 6 - u - 2) * u, norm="forward")
        derivative *= dual
        linear = diagonal * z
        return z @ linear / 2 + potential / n**3, linear + derivative.view(float).ravel()

    X, Y, Z = np.ix_(*3 * [2 * np.pi * np.arange(n) / n])
    cyclic = [(X, Y, Z), (Y, Z, X), (Z, X, Y)]
    start = 4 * sum(np.sin(2 * a) * np.cos(b) * np.sin(c) for a, b, c in cyclic)
    z = fft.rfftn(start, norm="forward") / np.where(scale > 0, scale, np.inf)
    result = optimize.minimize(
        energy_and_gradient,
        z.view(float).ravel(),
        jac=True,
        method="L-BFGS-B",
        options={"maxcor": memory, "ftol": ftol, "gtol": 0},
    )
    if not result.success:
        raise RuntimeError(f"L-BFGS did not converge: {result.message}")
    return float(result.fun)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--n", type=int, default=64)
    args = parser.parse_args()
    began = time.process_time()
    energy = solve(args.n)
    print(json.dumps({"n": args.n, "energy": energy, "seconds": time.process_time() - began}))
