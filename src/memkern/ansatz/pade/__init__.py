"""Kernels whose entries are rational functions of the lag.

`options` holds what a user may ask for, `entries` names the entries of the kernel, `model` is one
such kernel, and `family` holds all those of one order, with their derivatives.
"""

from memkern.ansatz.pade.options import Pade

__all__ = ["Pade"]
