"""Solvers for ``dx/dt = A x + ∫₀ᵗ B(t − s) x(s) ds``, for any real or complex n × n system.

:func:`solve` is the entrance. :func:`propagate` is the fixed-grid scheme under the fits, with exact
derivatives, and :func:`interpolation_matrix` takes its results to other times.
"""

from memkern.solver.api import solve
from memkern.solver.grid import Propagator, propagate
from memkern.solver.interpolate import interpolation_matrix
from memkern.solver.solution import Solution

__all__ = ["Propagator", "Solution", "interpolation_matrix", "propagate", "solve"]
