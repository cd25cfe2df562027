"""Figures of fitted noise: the spectra of a bath, and that of a qubit's frequency."""

import numpy as np
from matplotlib.figure import Figure

from memkern._checks import Array
from memkern.analysis.basics import check_fit
from memkern.analysis.environment import baths
from memkern.ansatz.spectrum.model import frequency_noise_of
from memkern.data.units import display_frequency, display_unit, inverse_unit
from memkern.learn.bath.findings import BathFindings
from memkern.learn.result import Fit
from memkern.plot import _panels as shared
from memkern.plot.style import COLOURS

_TITLES = ("correlation: real (solid), imaginary (dashed)", "noise spectrum", "spectral density")
_ACROSS_A_PEAK = np.linspace(-4, 4, 41)  # half-widths; a Lorentzian has fallen to 6% at the ends
_PULSE_COUNTS = (1, 4, 16, 64)  # each takes an evaluation of the whole ensemble


def _frequencies(fitted_baths: list[BathFindings], transitions: Array) -> Array:
    """From zero to beyond the system's `transitions`, each bath's strongest peak, and any line.

    There are extra points across each peak, however narrow it is.
    """
    peak_ends = []
    around_peaks = []
    for bath in fitted_baths:
        for rank, peak in enumerate(bath.peaks):
            centre = abs(peak.frequency)
            reach = 4 * peak.width
            around_peaks.append(centre + peak.width * _ACROSS_A_PEAK)
            if not rank or centre > reach:  # a weak and broad term would squeeze the others
                peak_ends.append(1.3 * centre + reach)
    highest = max(1.3 * transitions.max(), *peak_ends)
    return np.union1d(np.linspace(0, highest, 200), np.clip(around_peaks, 0, highest))


def bath(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """The correlation function C(t), noise spectrum P(ω) and spectral density J(ω) of each bath.

    They have 95% confidence bands. Dotted lines mark the frequencies of the system's own
    transitions, where the data constrain the spectrum best.
    """
    fitted_baths = baths(fit)
    window = fit.model.scope.window or 1.0
    size, unit = display_unit(window, fit.model.scope.time_unit)
    rate_unit = inverse_unit(unit)
    transitions = np.diff(np.linalg.eigvalsh(fit.model.hamiltonian))  # type: ignore[attr-defined]
    slowest_rate = min(bath.peaks[0].width for bath in fitted_baths)
    lags = np.linspace(0, min(5 / slowest_rate, window), 400)
    positive = _frequencies(fitted_baths, transitions)
    signed = np.union1d(-positive, positive)
    with shared.panels(figure, 3, height=1.8) as (figure, axes):
        correlation_ax, spectrum_ax, density_ax = axes
        for colour, bath in zip(COLOURS, fitted_baths, strict=False):
            band = bath.correlation(lags)
            for part, line in ((np.real, "-"), (np.imag, "--")):
                centre, lower, upper = part([band.centre, band.lower, band.upper])
                shared.draw_band(correlation_ax, lags, centre, lower, upper, colour, ls=line)
            band = bath.power_spectrum(signed)
            shared.draw_band(
                spectrum_ax, signed, band.centre, band.lower.clip(0), band.upper, colour
            )
            band = bath.spectral_density(positive)
            shared.draw_band(density_ax, positive, band.centre, band.lower, band.upper, colour)
        if len(fitted_baths) > 1:
            labels = [f"bath {number}" for number, _ in enumerate(spectrum_ax.lines, 1)]
            shared.legend(figure, spectrum_ax.lines, labels)
        for ax, title in zip(axes, _TITLES, strict=True):
            shared.zero_line(ax)
            shared.set_range(ax, *(curve.get_ydata() for curve in ax.lines), margin=0.2)
            ax.locator_params("y", nbins=4)
            ax.margins(x=0)
            ax.set_title(title, size="small")
        if not any(bath.density_fixed for bath in fitted_baths):
            _, top = spectrum_ax.get_ylim()
            density_ax.set_ylim(-top, top)
            shared.note(density_ax, "not determined")
        for frequency in transitions[transitions > positive.max() / 100]:  # others hug the axis
            for ax, x in (
                (spectrum_ax, -frequency),
                (spectrum_ax, frequency),
                (density_ax, frequency),
            ):
                shared.dotted_line(ax, x)
        shared.label_axis(correlation_ax.xaxis, "lag", unit, size)
        shared.label_axis(correlation_ax.yaxis, "C", inverse_unit(unit, 2), size**-2)
        for ax, symbol in ((spectrum_ax, "P"), (density_ax, "J")):
            shared.label_axis(ax.xaxis, "ω", rate_unit.replace("1/", "rad/", 1), 1 / size)
            shared.label_axis(ax.yaxis, symbol, rate_unit, 1 / size)
    return figure


def noise_spectrum(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """The spectrum of a qubit's frequency noise against f = ω/2π, with its 95% confidence band.

    Dotted lines mark the range that the data probe, and the axis goes a decade beyond. If the data
    had pulses, a second panel shows T2 against the number of pulses, with two standard errors.
    """
    check_fit(fit)
    fit.noise_spectrum(1.0)  # it refuses a model without frequency noise
    scope = fit.model.scope
    window = scope.window or 1.0
    lowest, highest = scope.probed or (1 / window, 1 / window)
    rates = frequency_noise_of(fit.model).rates
    across_lines = np.abs(rates.imag) + rates.real * _ACROSS_A_PEAK[:, None]
    w = np.geomspace(lowest / 10, highest * 10, 150)
    w = np.union1d(w, across_lines[:, rates.imag != 0].clip(w[0], w[-1]))
    band = fit.noise_spectrum(w)
    size, unit = display_unit(window, scope.time_unit)
    cycles, hertz = display_frequency(highest / (2 * np.pi), scope.time_unit)
    angular = 2 * np.pi * cycles
    with shared.panels(figure, 1 + scope.driven, height=2.0) as (figure, axes):
        for ax in axes:
            ax.loglog()
        centre, lower, upper = np.multiply([band.centre, band.lower, band.upper], size)
        shared.draw_band(axes[0], w / angular, centre, lower, upper, COLOURS[0])
        axes[0].set(ylim=(centre.min() / 5, centre.max() * 5), xmargin=0)
        for edge in scope.probed or ():
            shared.dotted_line(axes[0], edge / angular)
        shared.label_axis(axes[0].xaxis, "frequency f", hertz or inverse_unit(unit))
        shared.label_axis(axes[0].yaxis, "S", inverse_unit(unit))
        for ax in axes[1:]:
            times = {pulses: fit.coherence.t2(pulses) for pulses in _PULSE_COUNTS}
            rows = [(n, t2.value, t2.error) for n, t2 in times.items() if t2.determined]
            pulses, values, errors = np.reshape(rows, (-1, 3)).T
            ax.errorbar(pulses, values, 2 * errors, marker="o", color=COLOURS[0])
            ax.set(yscale="linear", ylim=(0, None), xticks=_PULSE_COUNTS)
            ax.minorticks_off()
            shared.label_axis(ax.xaxis, "number of π pulses")
            shared.label_axis(ax.yaxis, "T2", unit, size)
    return figure
