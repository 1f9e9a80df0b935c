"""Mean first-passage times of stochastic gradient flows in 1D, by direct simulation.

This is a check of the Eyring-Kramers law that shares no code with the library.
"""

import numpy as np
from scipy.special import exprel, polygamma


def mean_first_passage(
    potential_gradient,
    length,
    start,
    arrived,
    temperature,
    *,
    conserved=False,
    mobility=1.0,
    samples=1000,
    seed=0,
    modes=8,
    dt=0.05,
):
    """The mean first-passage time from `start` to the set `arrived`, and its standard error.

    For E = ∫ u'²/2 + F(u) on (0, L) with no-flux ends, simulate du = -M E'(u) dt + √(2MT) dW or,
    if `conserved`, the Cahn-Hilliard-Cook equation du = M ΔE'(u) dt + √(2MT) div dW. The method
    is cosine-Galerkin, u = Σ aₙ cos(nπx/L) over n < `modes`, with second-order exponential
    Runge-Kutta steps (ETD2RK) and exact Ornstein-Uhlenbeck increments.

    Plain truncation would bias the time by O(1/modes). So F' is averaged over the thermal
    fluctuations of the omitted modes (the Hartree approximation), by two-point Gauss-Hermite
    quadrature. This rule and the one in space are exact for a quartic F.

    No realisation is cut off, so the sample mean is unbiased, and the cost grows like
    exp(barrier/T). The relative standard error is about 1/√samples.

    Args:
        potential_gradient: F', applied elementwise to an array.
        length: L.
        start: The leading coefficients aₙ of the initial state; the others are zero.
        arrived: Maps coefficients of shape (modes, realisations) to a boolean per realisation.
        temperature: T.
        conserved: Whether the flow conserves the mean a₀.
        mobility: M.
        samples: The number of realisations.
        seed: The seed of the noise.
        modes: The number of cosines, the constant included.
        dt: The time step.
    """
    k = np.pi / length * np.arange(modes)[:, None]
    x = (np.arange(2 * modes) + 0.5) * length / (2 * modes)
    squared_norms = np.where(k > 0, length / 2, length)
    omitted_deviation = np.sqrt(temperature * length * polygamma(1, modes)) / np.pi

    # Mode n obeys da = -mobilities (k² a + [F'(u)]ₙ) dt + √(2T mobilities / squared_norms) dW.
    mobilities = mobility * k**2 if conserved else np.full_like(k, mobility)
    cosines = np.cos(k * x)
    projection = -dt * mobilities * cosines * length / (2 * len(x) * squared_norms)
    z = -dt * mobilities * k**2
    decay, phi1 = np.exp(z), exprel(z)
    phi2 = np.divide(phi1 - 1, z, out=np.full_like(z, 0.5), where=z < -1e-8)
    noise = np.sqrt(2 * temperature * mobilities / squared_norms * dt * exprel(2 * z))

    def nonlinear_increment(a):
        u = cosines.T @ a
        return projection @ (
            potential_gradient(u + omitted_deviation) + potential_gradient(u - omitted_deviation)
        )

    rng = np.random.default_rng(seed)
    a = np.zeros((modes, samples))
    a[: len(start)] = np.reshape(start, (-1, 1))
    times, step = [], 0
    while a.size:
        increment = nonlinear_increment(a)
        a = decay * a + phi1 * increment + noise * rng.standard_normal(a.shape)
        a += phi2 * (nonlinear_increment(a) - increment)
        step += 1
        if not np.isfinite(a).all():
            raise FloatingPointError(f"The simulation diverged with dt = {dt:g}.")
        done = arrived(a)
        if done.any():
            times += [step * dt] * np.count_nonzero(done)
            a = a[:, ~done]
    return float(np.mean(times)), float(np.std(times, ddof=1) / np.sqrt(samples))
