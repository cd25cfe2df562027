"""The caution on a kernel that the data determine poorly."""

from memkern.learn.cautions import Caution, Code
from memkern.learn.thresholds import SMALL

_POOR = 0.25  # beyond this, the sizes of the kernel's features cannot be read off it
_GOOD = 0.1


def percent(error: float) -> str:
    return f"{error:.0%}" if 0.095 <= error < 10 else f"{100 * error:.2g}%"


def caution_on(error: float, noise: float) -> list[Caution]:
    """One if the kernel is poorly determined, with the shots that would mend that."""
    if error <= _POOR:
        return []
    text = (
        f"The states fit, but the kernel is poorly determined: expect an error of {percent(error)}."
    )
    if noise < SMALL:
        return [Caution(Code.KERNEL_UNCERTAIN, f"{text} Sample more densely, or for longer.")]
    factor = (error / _GOOD) ** 2
    # A coordinate is a Bloch component over √2, whose variance is at most 1/shots.
    shots = factor / (2 * noise**2)
    times, each = (f"{float(f'{x:.1g}'):,.0f}" for x in (factor, shots))
    text += (
        f" Bringing that to {_GOOD:.0%} would take at least {times} times the shots, or {each} for "
        "each value. Forecasts are much less affected."
    )
    return [Caution(Code.KERNEL_UNCERTAIN, text)]
