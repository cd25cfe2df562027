"""The picture of a fitted bath: its correlation function, noise spectrum and spectral density."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from memkern._checks import Array
from memkern.analysis.environment import baths
from memkern.data.units import display_unit, inverse_unit
from memkern.learn.result import Fit
from memkern.plot import _panels as shared
from memkern.plot.style import COLOURS, GREY, style_context


def _draw(ax: Axes, x: Array, curves: list[Array], colour: str, style: str = "-") -> None:
    """A centre with its band."""
    ax.fill_between(x, curves[1], curves[2], color=colour, alpha=0.22, linewidth=0)
    ax.plot(x, curves[0], style, color=colour, linewidth=1.4)


def bath(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """The correlation function C(t), noise spectrum P(ω) and spectral density J(ω) of each bath.

    They have 95% bands. Dotted lines mark the frequencies of the system's own transitions, where
    the data test the spectrum best.
    """
    found, window = baths(fit), fit.model.scope.window or 1.0
    size, unit = display_unit(window, fit.model.scope.time_unit)
    levels = np.linalg.eigvalsh(fit.model.hamiltonian)  # type: ignore[attr-defined]
    gaps, peaks = np.diff(levels), [peak for one in found for peak in one.peaks]
    slowest = min(one.peaks[0].width for one in found)
    # Far enough for the strongest terms to have fallen off, in time and in frequency.
    highest = max(
        1.3 * gaps.max(),
        *(1.3 * abs(one.peaks[0].frequency) + 4 * one.peaks[0].width for one in found),
    )
    lags = np.linspace(0, min(5 / slowest, window), 400)
    # Extra points across each peak, however narrow it is.
    near = [abs(peak.frequency) + peak.width * np.linspace(-4, 4, 41) for peak in peaks]
    w = np.unique(np.clip(np.concatenate([np.linspace(0, highest, 200), *near]), 0, highest))
    both = np.append(-w[:0:-1], w)
    with style_context():
        figure, axes = shared.panels(figure, 3, 1, height=1.8)
        for colour, one in zip(COLOURS, found, strict=False):
            c, p, j = one.correlation(lags), one.power_spectrum(both), one.spectral_density(w)
            limits = [c.centre, c.lower, c.upper]
            _draw(axes[0], lags, [x.real for x in limits], colour)
            _draw(axes[0], lags, [x.imag for x in limits], colour, "--")
            _draw(axes[1], both, [p.centre, p.lower.clip(0), p.upper], colour)
            _draw(axes[2], w, [j.centre, j.lower, j.upper], colour)
        for ax in axes:
            ax.axhline(0, color=GREY, linewidth=0.8)
            ax.yaxis.set_major_locator(MaxNLocator(4))
            ax.margins(x=0)
            shared.fit_limits(ax, np.concatenate([line.get_ydata() for line in ax.lines]), 0, 0.2)
        if not any(one.density_fixed for one in found):
            top = axes[1].get_ylim()[1]
            axes[2].set_ylim(-top, top)
            shared.note(axes[2], "not determined")
        for gap in gaps[gaps > highest / 100]:
            for ax, place in ((axes[1], gap), (axes[1], -gap), (axes[2], gap)):
                ax.axvline(place, color=GREY, linestyle=":", linewidth=1.2)
        per = inverse_unit(unit)
        shared.label_axis(axes[0].xaxis, "lag", unit, size)
        shared.label_axis(axes[0].yaxis, "C", inverse_unit(unit, 2), size**-2)
        for ax, name in zip(axes[1:], "PJ", strict=True):
            shared.label_axis(ax.xaxis, "ω", per.replace("1/", "rad/", 1), 1 / size)
            shared.label_axis(ax.yaxis, name, per, 1 / size)
        titles = (
            "correlation: real (solid), imaginary (dashed)",
            "noise spectrum",
            "spectral density",
        )
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(title, size="small")
        if len(found) > 1:
            labels = [f"bath {index + 1}" for index in range(len(found))]
            shared.legend(figure, axes[1].lines[: len(found)], labels)
    return figure
