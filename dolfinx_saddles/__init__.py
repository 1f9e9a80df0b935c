"""Minima, saddle points and gradient flows of an energy that is stated once, in UFL."""

from .support import environment as _environment

_environment.prepare()

from .energy.problem import Problem
from .flows.linearized import LinearizedFlow
from .flows.linearized.ginzburg_landau import ginzburg_landau
from .flows.sav import SAVFlow
from .geometry.fields import random_field
from .io.archive import load, save
from .io.archive.checkpoints import checkpointing
from .io.meshes import read_mesh
from .io.paraview import export
from .io.pictures import plot
from .io.pictures.animation import animate
from .results import CriticalPoint, Landscape, Spectrum, Transition
from .stationary.extension import search_extension
from .stationary.landscape import landscape
from .stationary.minimax import minimax
from .stationary.morse import spectrum
from .stationary.newton import newton
from .stationary.saddle import saddle
from .stationary.transition import transition
from .support.errors import ConvergenceError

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
