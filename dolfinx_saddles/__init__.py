"""Minima, saddle points and gradient flows of an energy that is stated once, in UFL."""

from . import environment as _environment

_environment.prepare()

from .errors import ConvergenceError
from .fields import random_field
from .flows.ginzburg_landau import ginzburg_landau
from .flows.linearized import LinearizedFlow
from .flows.sav import SAVFlow
from .io.animation import animate
from .io.checkpoints import checkpointing
from .io.export import export
from .io.meshes import read_mesh
from .io.plotting import plot
from .io.storage import load, save
from .problem import Problem
from .results import CriticalPoint, Landscape, Spectrum, Transition
from .stationary.landscape import landscape
from .stationary.minimax import minimax
from .stationary.morse import spectrum
from .stationary.newton import newton
from .stationary.saddle import saddle
from .stationary.search_extension import search_extension
from .stationary.transition import transition

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "CriticalPoint",
    "Landscape",
    "LinearizedFlow",
    "Problem",
    "SAVFlow",
    "Spectrum",
    "Transition",
    "animate",
    "checkpointing",
    "export",
    "ginzburg_landau",
    "landscape",
    "load",
    "minimax",
    "newton",
    "plot",
    "random_field",
    "read_mesh",
    "saddle",
    "save",
    "search_extension",
    "spectrum",
    "transition",
]
