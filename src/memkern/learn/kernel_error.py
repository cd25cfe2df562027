"""How well the data determine the kernel, as one number and a caution."""

import numpy as np

from memkern.learn.bands import Linearised
from memkern.learn.cautions import Caution, Code

_LAGS = 40  # the kernel and its error are smooth, and each lag costs a Jacobian's column
_POOR = 0.25  # beyond this, the sizes of the kernel's features cannot be read off it
_GOOD = 0.1


def relative_error(uncertainty: Linearised) -> float:
    """The expected L² error of the kernel over the window, as a share of its L² norm."""
    lags = np.linspace(0, uncertainty.winner.observations.times[-1], _LAGS)
    band = uncertainty.kernel(lags, level=0.6827)  # one standard deviation
    size = np.linalg.norm(band.real_centre)
    return float(np.linalg.norm(band.real_upper - band.real_centre) / size) if size else 0.0


def percent(error: float) -> str:
    return f"{error:.0%}" if 0.095 <= error < 10 else f"{100 * error:.2g}%"


def caution_on(error: float, uncertainty: Linearised, exact: bool) -> list[Caution]:
    """One if the kernel is poorly determined, with the shots that would mend that."""
    if error <= _POOR:
        return []
    text = (
        f"The states fit, but the kernel is poorly determined: expect an error of {percent(error)}."
    )
    if exact:
        return [Caution(Code.KERNEL_UNCERTAIN, f"{text} Sample more densely, or for longer.")]
    factor = (error / _GOOD) ** 2
    # A coordinate is a Bloch component over √2, whose variance is at most 1/shots.
    shots = factor / (2 * uncertainty.winner.noise**2)
    text += (
        f" Bringing that to {_GOOD:.0%} would take about {float(f'{factor:.1g}'):,.0f} times the "
        f"shots, or {float(f'{shots:.1g}'):,.0f} for each value. Forecasts are much less affected."
    )
    return [Caution(Code.KERNEL_UNCERTAIN, text)]
