"""Test problem 3: a qubit coupled to a thermal bath through σx, to second order."""

from dataclasses import dataclass

import numpy as np

from memkern._checks import Array
from memkern.problems.base import Problem, check_number, parity_blocks
from memkern.problems.bath import Bath


@dataclass(frozen=True)
class Born(Problem):
    """The transverse Born model, with A = diag(0, 0, iε, −iε), so that level 0 is the lower one.

    Write ⟨f⟩ for ∫ J(ω) f(ω) dω and c± for cos((ε ± ω)τ). The kernel is a parity block, whose
    entries come in two versions:

    =====  ========================  ===========================
    entry  as printed in the paper   derived
    =====  ========================  ===========================
    b11    −⟨(2n + 1) c₋⟩            −⟨n c₋ + (n + 1) c₊⟩
    b12    ⟨(n + 1) c₋⟩              ⟨(n + 1) c₋ + n c₊⟩
    b33    −⟨(2n + 1) exp(iωτ)⟩/2    −⟨(2n + 1) cos ωτ⟩
    b34    ⟨(2n + 1) exp(−iωτ)⟩/2    ⟨(2n + 1) cos ωτ⟩
    =====  ========================  ===========================

    Parameters
    ----------
    splitting
        The qubit's energy ε.
    p, g, cutoff, temperature
        Those of :class:`Bath`. The paper does not state the Ohmicity, and we take 1.
    derived
        Use the second-order kernel of the coupling σx Σ f (b + b†), with J = 2 Σ f² δ(ω − ω_k).
        It relaxes to the thermal state, and the printed kernel does not.
    """

    splitting: float = 1.0
    p: float = 1.0
    g: float = 0.25
    cutoff: float = 1.0
    temperature: float = 1.0
    derived: bool = False
    window: float = 3.0
    points: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.splitting, "splitting")
        _ = self.bath  # which checks its own parameters

    @property
    def bath(self) -> Bath:
        """The environment."""
        return Bath(self.p, self.g, self.cutoff, self.temperature)

    @property
    def generator(self) -> Array:
        """The local generator A, with shape (4, 4)."""
        return np.diag([0, 0, 1j, -1j]) * self.splitting

    def _kernel(self, lags: Array) -> Array:
        absorb = self.bath.thermal(lags)  # ⟨n exp(iωτ)⟩
        emit = absorb + self.bath.vacuum(lags)  # ⟨(n + 1) exp(iωτ)⟩
        both = absorb + emit
        turn = np.exp(1j * self.splitting * lags)
        if self.derived:
            up, down = absorb / turn + emit * turn, emit / turn + absorb * turn
            return parity_blocks(-up.real, down.real, -both.real, both.real)
        return parity_blocks(-(both / turn).real, (emit / turn).real, -both / 2, both.conj() / 2)
