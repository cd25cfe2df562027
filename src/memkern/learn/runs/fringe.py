"""What can be read off runs before any fit: the qubit's frequency, and the sign of each curve."""

import numpy as np

from memkern._checks import Array
from memkern.ansatz.schedule import rotations
from memkern.ansatz.settings import Settings
from memkern.data.curves import CurveLabel
from memkern.data.runs import Runs
from memkern.data.sequence import NO_TURN, Segment, interrupts
from memkern.quantum import to_bloch

_MOST_FRINGE_POINTS = 2_000  # runs, and frequencies on each side of zero; 0.1 s for the periodogram


def _fringe(runs: Runs) -> tuple[Array, Array, Array]:
    """The runs that form a Ramsey fringe, value = Re(a exp(iδt)) + constant for a detuning δ.

    Those are the runs that wait in one piece, with any instant pulses before and after.

    Returns
    -------
    times, values, amplitudes : (M,) arrays
        The complex amplitude a follows from the state before the wait and the axis read after it.
    """
    assert runs.values is not None
    rows = []
    starts = to_bloch(runs.initial)
    settings = zip(runs.steps, starts, runs.axes, runs.values, runs.curves, strict=True)
    for steps, start, axis, value, curve in settings:
        segments = [step for step in steps if isinstance(step, Segment)]
        # An envelope, a repeated block, or pulses amid the free evolution make no fringe.
        if len(segments) < len(steps) or interrupts(steps) or (curve and curve.is_envelope):
            continue
        time = 0.0
        rotation = np.eye(3)  # of the pulses since the preparation, and then since the wait
        for segment in segments:
            if segment.angles != NO_TURN:
                rotation = rotations(np.array(segment.angles))[1:, 1:] @ rotation
            elif not time:  # the wait begins
                start = rotation @ start
                rotation = np.eye(3)
            time += segment.duration
        # The state at the start of the wait is x + iy. The row `axis` of the later rotation is the
        # direction that is read at its end.
        amplitude = complex(*start[:2]) * complex(*rotation[axis, :2]).conjugate()
        if time and not np.isclose(amplitude, 0):
            rows.append((time, value, amplitude))
    # A long fringe is thinned. The columns are the time, the value and the amplitude.
    table = np.reshape(rows[:: len(rows) // _MOST_FRINGE_POINTS + 1], (-1, 3))
    return table[:, 0].real, table[:, 1].real, table[:, 2]


def _periodogram(runs: Runs) -> tuple[Array, Array]:
    """Angular frequencies ω, and Σ value · a · exp(iωt) over the runs of the Ramsey fringe.

    For a fringe of detuning δ and phase φ, the sum peaks at ω = δ with the phase −φ. Without a
    fringe, the one frequency is zero.

    The fringe is ``value = Re(a exp(iδt)) + constant`` after a wait t, where the complex amplitude
    a of each run follows from its pulses.
    """
    times, values, amplitudes = _fringe(runs)
    gaps = np.diff(np.unique(times))
    if len(gaps) < 2:
        return np.zeros(1), np.ones(1)
    nyquist = np.pi / np.median(gaps)  # beyond this an even grid only shows aliases
    count = min(int(2 * nyquist * times.max()), _MOST_FRINGE_POINTS)
    # The positive frequencies come first, so that one is chosen where the data leave the sign open.
    frequencies = nyquist * np.linspace(1, -1, 2 * count + 1)
    # The fringe has decayed by the late runs. So those give its offset, and count for less.
    offset = np.average(values, weights=times**2)
    weighted = (values - offset) * amplitudes * np.exp(-2 * times / times.max())
    return frequencies, np.exp(1j * np.outer(frequencies, times)) @ weighted


def detuning_and_phase(runs: Runs) -> tuple[float, float]:
    """The angular frequency of the qubit's precession and the phase of its fringe, or zeros.

    They are read off the peak of the periodogram of the Ramsey runs. A curve is a set of runs that
    were recorded together, and may have a phase of its own. Without curves the phase is taken to be
    zero, so the peak is sought in the real part.
    """
    frequencies, sums = _periodogram(runs)
    heights = np.abs(sums) if any(runs.curves) else sums.real
    peak = np.argmax(np.float32(heights))  # in single precision, so that round-off breaks no tie
    return float(frequencies[peak]), float(-np.angle(sums[peak]))


def first_readout(runs: Runs, curve: CurveLabel) -> tuple[float, float, float]:
    """A first estimate of the polarity, offset and phase of the `curve`, whose runs these are.

    The polarity is the sign of the correlation between the values and those of a qubit that decays
    towards zero on the time scale of the curve. For a Ramsey fringe, the phase stands in for it.
    Written-out sequences of calibrated values are taken at their word.

    A curve is a set of runs that share their readout, and its polarity is the sign of its contrast.
    Only a raw (uncalibrated) signal, whose `raw_zero` is set, gets an offset.
    """
    assert runs.values is not None
    if curve.is_envelope:
        return 1.0, curve.raw_zero or 0.0, 0.0
    durations = runs.durations
    polarity = 1.0
    phase = 0.0
    settings, intended = Settings.of_runs(runs, runs.time_unit)
    # These are the means of a qubit whose generator is zero, so that only the pulses act. They are
    # then damped to e⁻³ by the longest run.
    ideal = settings.means(np.zeros((4, 4)), intended)
    decaying = ideal * np.exp(-3 * durations / (durations.max() or 1))
    if curve.experiment == "ramsey":
        _, phase = detuning_and_phase(runs)
    elif curve.experiment or curve.raw_zero is not None:
        polarity = np.copysign(1, (runs.values - runs.values.mean()) @ decaying)
    if curve.raw_zero is None:
        return polarity, 0.0, phase
    # The late values of a decay lie at the offset. Those of a T1 curve lie at the ground state.
    late = np.average(runs.values, weights=durations**2 + np.finfo(float).tiny)
    return polarity, 0.0 if curve.experiment == "t1" else late, phase
