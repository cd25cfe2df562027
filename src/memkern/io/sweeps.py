"""From the curves of named experiments to curves of runs, each with its sequences and readout."""

import re
from dataclasses import replace

import numpy as np

from memkern.data.curves import CurveLabel, decays_to_zero
from memkern.data.experiments import (
    DRIVES,
    TRAINS,
    UNCLEAR,
    WAITS,
    NamedExperiment,
    strongest_frequency,
)
from memkern.data.noise import noise_level
from memkern.data.sequence import to_text
from memkern.errors import InputError
from memkern.io.calibration import calibrated, signal_as_z
from memkern.io.evidence import HOW_TO_NAME, qubit_name
from memkern.io.options import Account, Options, listing
from memkern.io.parts import Part
from memkern.io.preparations import find_state, state_name
from memkern.io.quantities import Quantity
from memkern.io.samples import Curve

_OWN_READOUT = 8  # delays from which one train of a table can determine its own contrast and offset
# What a delay may mean, and how many such delays there are to a pulse.
_DELAYS = {
    "total": ("the total time", None),
    "spacing": ("the spacing of the π pulses", 1),
    "half-spacing": ("half the spacing of the π pulses", 2),
}
# For a signal that is scaled to ±0.9, these put its least value at 2/3 and −1/5 of its largest.
_FARTHEST_ZERO = -4.5
_NEAREST_ZERO = -0.6
_TAU = re.compile("(?i)tau|τ|spacing")


def _tomography(curves: list[Curve]) -> set[Part]:
    """The parts that hold more than populations, Z or a raw signal."""
    return {
        curve.part
        for curve in curves
        for quantity in curve.quantities
        if not (quantity.is_raw or quantity.is_population or quantity.pauli == "Z")
    }


def _check_complete(curve: Curve, experiment: NamedExperiment) -> None:
    """Refuse an experiment that lacks what its sequences need."""
    if experiment.kind == UNCLEAR:
        fault = f"{experiment.origin} could mean several experiments, as T2 does. {HOW_TO_NAME}"
    elif experiment.kind in TRAINS and not experiment.pulses:
        fault = (
            "nothing gives its number of π pulses. Add a column n_pulses, or give it as in "
            "experiment='cpmg8' (--experiment cpmg8, or FILE=cpmg8)."
        )
    elif experiment.kind in DRIVES and not np.ptp(curve.times):
        fault = "the length of its drive is not swept. A sweep of amplitudes is not read: omit it."
    elif experiment.kind == "spin-lock" and not experiment.rabi_frequency:
        fault = (
            "spin locking needs the Rabi frequency of its drive. Add a column or an attribute "
            "rabi_frequency_MHz, or a comment such as '# Rabi frequency: 2.5 MHz'."
        )
    else:
        return
    raise InputError(f"{curve.part.source}: {fault}")


def _write_sequences(curve: Curve, experiment: NamedExperiment, options: Options) -> None:
    """Give a named curve its sequences, and say how it was understood."""
    if experiment.kind == "rabi" and not experiment.rabi_frequency:
        values = curve.numbers[0, -1]  # of X, Y and Z, the last oscillates for any drive
        known = np.isfinite(values)
        frequency = strongest_frequency(curve.times[known], values[known])
        experiment = replace(experiment, rabi_frequency=frequency)
    meaning = ""
    if experiment.pulses:
        delay = options.delay or "total"
        words, per_pulse = _DELAYS[delay]
        meaning = f", with the delay as {words}"
        if per_pulse:
            curve.times = curve.times * experiment.pulses * per_pulse
        if not options.delay and any(_TAU.search(v.heading) for v in curve.part.having("time")):
            curve.part.doubt(
                "its delay is called τ or a spacing, but was taken as the total time. Say what it "
                "is with delay='total', 'spacing' or 'half-spacing' (--delay)."
            )
    curve.part.say(f"read as {experiment}, from {experiment.origin}{meaning}")
    unit = curve.unit or options.time_unit
    curve.sequences = np.array([to_text(experiment.steps(t), unit) for t in curve.times], object)
    curve.key = (*curve.key, experiment.kind)


def _set_state_and_basis(curve: Curve, experiment: NamedExperiment, is_tomography: bool) -> None:
    """Those of the experiment, unless the curve has its own.

    The population at the end of a Ramsey or echo sweep follows a closing pulse, and so measures X.
    Any state that such a file names, except |−>, is then the one before the opening pulse.
    """
    closed = experiment.state == "+" and not is_tomography
    label = curve.state or ""
    if find_state(label, 2) is None or (closed and state_name(label) != "-"):
        curve.state = experiment.state
    if closed:
        curve.quantities = [
            replace(q, pauli="X") if q.pauli else q.in_basis("X") for q in curve.quantities
        ]


def _share_readouts(curves: list[Curve], account: Account) -> None:
    """Label the curves that were recorded together, and scale each raw signal among them."""
    together: dict[CurveLabel, list[Curve]] = {}
    for curve in curves:
        label = CurveLabel(curve.part.source)
        if experiment := curve.experiment:
            is_sweep = curve.times.size >= _OWN_READOUT
            name = f"{label.name}, {experiment}" if is_sweep else label.name
            label = CurveLabel(name, experiment.kind)
        elif not (curve.signal and curve.is_pulsed):
            continue
        together.setdefault(label, []).append(curve)
    for label, members in together.items():
        raw_zero = None
        is_envelope = False
        if all(curve.references for curve in members):
            raw_zero = 0.0  # references are noisy, so the fit still finds the gain
            for curve in members:
                curve.numbers = calibrated(curve.numbers, *curve.references)  # type: ignore[misc]
                curve.quantities = [Quantity("mean", "Z")]
                curve.part.say("the signal was scaled so that |0> and |1> give ±1")
        elif signal := signal_as_z(members, account):
            raw_zero = -signal.offset / signal.gain
            # An envelope is positive, and falls by a fair part of its height.
            if (
                label.experiment in ("ramsey", *TRAINS)
                and _FARTHEST_ZERO < raw_zero < _NEAREST_ZERO
            ):
                first, *others = members
                (values,), *_ = first.numbers
                is_envelope = not others and decays_to_zero(first.times, values - raw_zero)
        for curve in members:
            curve.readout = CurveLabel(label.name, label.experiment, raw_zero, is_envelope)
            if is_envelope:
                curve.part.say("the signal was taken as an envelope, which decays to zero")


def _fill_errors(curves: list[Curve]) -> None:
    """Give a named curve that has no errors its scatter as errors, if others have theirs."""
    bare = [curve for curve in curves if np.isnan(curve.numbers[1:]).all()]
    for curve in bare if bare != curves else ():
        if curve.experiment and curve.times.size >= _OWN_READOUT:
            curve.part.say("it has no errors, so they were estimated from its scatter")
            order = curve.times.argsort()
            values, errors, _ = curve.numbers
            errors.fill(noise_level(curve.times[order], values[:, order]))


def read_as_runs(curves: list[Curve], options: Options, account: Account) -> None:
    """Give the named curves their sequences, unless all curves together are free evolution."""
    tomography = _tomography(curves)
    for curve in curves:
        if experiment := curve.experiment:
            # Free evolution that runs cannot hold, or tomography in a file t2, needs no name.
            of_qubit = all(len(q.pauli) == 1 or q.is_population for q in curve.quantities)
            needless = (UNCLEAR,) if of_qubit else (UNCLEAR, *WAITS)
            if curve.part in tomography and experiment.kind in needless:
                curve.experiment = None
    named = {curve: curve.experiment for curve in curves if curve.experiment}
    kinds = {experiment.kind for experiment in named.values()}
    if not named:  # written sequences may still hold a raw signal
        _share_readouts(curves, account)
        return
    is_free = kinds in ({"t1"}, {"ramsey"}, {UNCLEAR})
    if is_free and not (options.experiment or any(curve.is_pulsed for curve in curves)):
        for curve in curves:
            if curve.experiment and UNCLEAR not in kinds:
                curve.part.say(f"read as {curve.experiment}, which is free evolution")
            elif not (curve.part in tomography or curve.state or options.combine):
                curve.part.doubt(f"it was read as free evolution. {HOW_TO_NAME}")
        return
    qubits = {re.sub(r"\D", "", name): name for c in named if (name := qubit_name(c.part))}
    if len(qubits) > 1 and not options.combine:
        raise InputError(
            f"The experiments are named for different qubits ({listing(qubits.values())}). Fit "
            "each with --each qubit, or give combine= (--combine) if they are one."
        )
    for curve in curves:
        is_described = curve.experiment or curve.is_pulsed or curve.state or options.initial
        if not is_described and curve.part not in tomography:
            raise InputError(f"{curve.part.source}: nothing names its experiment. {HOW_TO_NAME}")
    _share_readouts(curves, account)
    for curve, experiment in named.items():
        _check_complete(curve, experiment)
        _write_sequences(curve, experiment, options)
        _set_state_and_basis(curve, experiment, curve.part in tomography)
    _fill_errors(curves)
