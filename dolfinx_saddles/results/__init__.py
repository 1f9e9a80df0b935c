"""The results of the stationary methods. Attributes are plain data, equal on all ranks."""

from .certificate import Certificate
from .collections import Guess, Landscape, Solutions, Transition
from .points import CriticalPoint, History, Spectrum
from .rates import Rate, RateMatrix

__all__ = [
    "Certificate",
    "CriticalPoint",
    "Guess",
    "History",
    "Landscape",
    "Rate",
    "RateMatrix",
    "Solutions",
    "Spectrum",
    "Transition",
]
