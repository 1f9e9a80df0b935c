"""Transition rates by the law of Eyring and Kramers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.parallel import Array
from .points import CriticalPoint


@dataclass(frozen=True)
class Rate:
    """The rate prefactor · exp(-barrier / temperature) of the escape over one saddle.

    Attributes:
        log_prefactor: log(growth_rate / 2π) + log_determinant_ratio / 2 + log_orbit_factor.
        error: The estimated relative error of the prefactor that the discretization leaves.
        barrier_error: The estimated error of the barrier. Over the temperature, it adds to the
            relative error of the rate.
        growth_rate: That of the flow's unstable mode at the saddle.
        log_determinant_ratio: log(det H_min / |det H_saddle|), without zero modes, and with the
            factor of any cutoff.
        log_orbit_factor: log of the saddle's orbit volume · (2πT)^(-k/2) over that of the minimum,
            each with its number k of zero modes.
        zero_modes: Those numbers, for the minimum and the saddle.
        unknowns: The size of the finest discretization that was used.
    """

    temperature: float
    barrier: float
    log_prefactor: float
    error: float
    barrier_error: float
    growth_rate: float
    log_determinant_ratio: float
    log_orbit_factor: float
    zero_modes: tuple[int, int]
    cutoff: float | None
    unknowns: int

    @property
    def prefactor(self) -> float:
        """exp(log_prefactor)."""
        return _exp(self.log_prefactor)

    @property
    def log_value(self) -> float:
        """The natural logarithm of the rate, which does not underflow."""
        return self.log_prefactor - self.barrier / self.temperature

    @property
    def value(self) -> float:
        """The rate; zero if it is too small for a float."""
        return _exp(self.log_value)

    def __str__(self) -> str:
        cutoff = "" if self.cutoff is None else f", with the cutoff {self.cutoff:g}"
        ratio = self.barrier / self.temperature
        rows = {
            "rate": f"{_decimal(self.log_value)} at the temperature {self.temperature:g}",
            "barrier": f"{self.barrier:.6g} ± {self.barrier_error:.1g}, or {ratio:.4g} T",
            "prefactor": f"{_decimal(self.log_prefactor)} ± {self.error:.2%}",
            "  growth rate": f"{self.growth_rate:.4g}",
            "  determinant ratio": _decimal(self.log_determinant_ratio) + cutoff,
        }
        if any(self.zero_modes):
            counts = "{} zero mode(s) at the minimum and {} at the saddle".format(*self.zero_modes)
            rows["  orbit factor"] = f"{_decimal(self.log_orbit_factor)}, for {counts}"
        return "\n".join(f"{name:21}{text}" for name, text in rows.items())


class RateMatrix(np.ndarray):
    """The generator Q of a Markov chain: Q[i, j] is the rate from i to j, and rows sum to zero.

    Arithmetic on it gives plain arrays.

    Attributes:
        minima: The states of the chain, in the order of the landscape's points.
        log_rates: log Q[i, j], which does not underflow; -inf on the diagonal and without a saddle.
        stationary: The Gibbs weights p of the minima, with p[i] Q[i, j] = p[j] Q[j, i].
        error: The largest estimated relative error of a prefactor.
    """

    minima: list[CriticalPoint]
    log_rates: Array
    stationary: Array
    error: float

    @classmethod
    def of(
        cls, minima: list[CriticalPoint], log_rates: Array, stationary: Array, error: float
    ) -> "RateMatrix":
        """The generator with these logarithms off its diagonal."""
        rates = np.exp(log_rates)
        own = (rates - np.diag(rates.sum(axis=1))).view(cls)
        own.minima, own.log_rates, own.stationary, own.error = minima, log_rates, stationary, error
        return own

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def _exp(logarithm: float) -> float:
    with np.errstate(over="ignore", under="ignore"):
        return float(np.exp(logarithm))


def _decimal(logarithm: float) -> str:
    """Four digits of a number that may lie beyond the range of floats."""
    exponent, fraction = divmod(logarithm / math.log(10), 1)
    if abs(exponent) < np.finfo(float).maxexp * math.log10(2) - 2:
        return f"{math.exp(logarithm):.4g}"
    return f"{10**fraction:.4g}e{exponent:+.0f}"
