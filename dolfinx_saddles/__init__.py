"""Minima, saddle points and gradient flows of an energy that is stated once, in UFL."""

from .errors import ConvergenceError
from .fields import random_field
from .problem import Problem
from .results import CriticalPoint, Landscape, Spectrum, Transition
from .stationary.minimax import minimax
from .stationary.morse import spectrum
from .stationary.newton import newton
from .io.animation import animate
from .io.export import export
from .io.meshes import read_mesh
from .io.plotting import plot
from .stationary.search_extension import search_extension
from .flows.ginzburg_landau import ginzburg_landau
from .flows.linearized import LinearizedFlow
from .flows.sav import SAVFlow
from .io.checkpoints import checkpointing
from .io.storage import load, save
from .stationary.landscape import landscape
from .stationary.saddle import saddle
from .stationary.transition import transition
