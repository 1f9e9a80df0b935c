"""Baseline: Newton's method on the Kronecker system (2.7) of Liu, Xie and Yuan, for u_11.

The Jacobian is dense and factorised at each step. Only the iteration is timed.
Prints one JSON line.
"""

import json
import time

import numpy as np
import scipy.interpolate
import scipy.special

N = 48
nodes = np.concatenate([[-1.0], scipy.special.roots_jacobi(N - 1, 1, 1)[0], [1.0]])
points, weights = scipy.special.roots_legendre(N + 1)
lagrange = scipy.interpolate.BarycentricInterpolator(nodes, np.eye(N + 1)[:, 1:-1])
values, slopes = lagrange(points), lagrange.derivative(points)
A = (slopes.T * weights) @ slopes * 2 / np.pi
B = (values.T * weights) @ values * np.pi / 2
K, M = np.kron(A, B) + np.kron(B, A), np.kron(B, B)
sine = np.cos(np.pi / 2 * nodes[1:-1])
u = 4 * np.sqrt(2) / 3 * np.kron(sine, sine)

start = time.perf_counter()
while np.linalg.norm(residual := K @ u - M @ u**3) > 1e-10:
    u -= np.linalg.solve(K - M * (3 * u**2), residual)
print(json.dumps({"energy": u @ K @ u / 4, "seconds": time.perf_counter() - start}))
