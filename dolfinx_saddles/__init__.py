"""Minima, saddle points and gradient flows of an energy that is stated once, in UFL."""

from .support import environment as _environment

_environment.prepare()

from .branches.continuation import continuation
from .branches.diagram import bifurcation_diagram
from .branches.results.branch import Branch, Diagram
from .branches.results.record import Event
from .branches.tracking import track
from .certificates.certify import certify
from .energy.problem import Problem
from .flows.bdf import GradientFlow
from .flows.linearized import LinearizedFlow
from .flows.linearized.ginzburg_landau import ginzburg_landau
from .flows.sav import SAVFlow
from .geometry.fields import random_field
from .io.animation import animate
from .io.checkpoints import checkpointing
from .io.exporting import export
from .io.meshes import read_mesh
from .io.plotting import plot
from .io.storage import load, save
from .rates.rate import rate, rate_matrix
from .results import Certificate, CriticalPoint, Landscape, Rate, Spectrum, Transition
from .stationary.landscape import landscape
from .stationary.minimax import minimax
from .stationary.minimize import minimize
from .stationary.newton import newton
from .stationary.saddle import saddle
from .stationary.search_extension import search_extension
from .stationary.spectrum import spectrum
from .stationary.transition import transition
from .support.errors import ConvergenceError

__version__ = "0.1.0"

__all__ = [
    "Branch",
    "Certificate",
    "ConvergenceError",
    "CriticalPoint",
    "Diagram",
    "Event",
    "GradientFlow",
    "Landscape",
    "LinearizedFlow",
    "Problem",
    "Rate",
    "SAVFlow",
    "Spectrum",
    "Transition",
    "animate",
    "bifurcation_diagram",
    "certify",
    "checkpointing",
    "continuation",
    "export",
    "ginzburg_landau",
    "landscape",
    "load",
    "minimax",
    "minimize",
    "newton",
    "plot",
    "random_field",
    "rate",
    "rate_matrix",
    "read_mesh",
    "saddle",
    "save",
    "search_extension",
    "spectrum",
    "track",
    "transition",
]
