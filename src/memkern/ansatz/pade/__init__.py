"""Kernels whose entries are rational functions of the lag.

`options` holds what a user may ask for, `entries` names the entries of the kernel, `model` is one
such kernel, and `family` all those of one order, solved sector by sector with the help of `blocks`.
"""

from memkern.ansatz.pade.options import Pade

__all__ = ["Pade"]
