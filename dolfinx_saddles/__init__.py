"""Minima, saddle points and gradient flows of an energy that is stated once, in UFL."""

from .errors import ConvergenceError
from .fields import random_field
from .problem import Problem
from .results import CriticalPoint, Landscape, Spectrum, Transition
