"""The method of Adriazola and Roszak (arXiv:2601.09075), to be read and changed.

``solver`` goes from a kernel to trajectories, ``pade`` from parameters to a kernel,
and ``optimise`` from data to parameters. They need only NumPy and SciPy. For
measured data use :func:`memkern.fit`, which takes error bars, gaps and any times.
The method here does no scaling, so choose a unit of time that makes rates about 1.

Here is the kernel of x = cos t, which is the constant −1:

>>> import numpy as np
>>> times = np.linspace(0, 3, 100)
>>> ansatz = Ansatz({"b11": Pade(0, 0)}, lambda b11: [[b11]], A=[[0]])
>>> objective = Objective(ansatz, times, np.cos(times).reshape(1, -1, 1))
>>> levenberg_marquardt(objective, np.zeros(ansatz.size)).xi.round(3)
array([-1.])
"""

from memkern.paper.optimise import (
    Objective,
    Result,
    levenberg_marquardt,
    quasi_newton,
    transfer_tensor_seed,
)
from memkern.paper.pade import Ansatz, FactoredPade, Pade
from memkern.paper.solver import crank_nicolson, deconvolve, evolve

__all__ = [
    "Ansatz",
    "FactoredPade",
    "Objective",
    "Pade",
    "Result",
    "crank_nicolson",
    "deconvolve",
    "evolve",
    "levenberg_marquardt",
    "quasi_newton",
    "transfer_tensor_seed",
]
