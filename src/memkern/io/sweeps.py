"""From the curves of named experiments to curves of runs, each with its sequences and readout."""

import re
from dataclasses import replace

import numpy as np

from memkern.data import limits
from memkern.data.curves import CurveLabel
from memkern.data.experiments import DRIVES, TRAINS, UNCLEAR, WAITS, strongest_frequency
from memkern.data.noise import noise_level
from memkern.data.sequence import to_text
from memkern.errors import InputError
from memkern.io.calibration import calibrated, signal_as_z
from memkern.io.evidence import HOW_TO_NAME, qubit_name
from memkern.io.options import Account, Options, listing
from memkern.io.preparations import find_state
from memkern.io.quantities import Quantity
from memkern.io.samples import Curve
from memkern.quantum import to_bloch

_OWN_READOUT = 8  # delays from which one train of a table can determine its own contrast and offset
_DELAY_WORDS = {
    "total": "the total time",
    "spacing": "the spacing of the π pulses",
    "half-spacing": "half the spacing of the π pulses",
}


def _measures_only_z(curve: Curve, curves: list[Curve]) -> bool:
    """Whether a trajectory holds only populations or a raw signal, as opposed to tomography."""
    own = [other for other in curves if other.key == curve.key and other.part is curve.part]
    return all(
        quantity.is_raw or quantity.is_population or quantity.pauli == "Z"
        for other in own
        for quantity in other.quantities
    )


def _are_runs(curves: list[Curve], options: Options) -> bool:
    """Whether the curves are more than free evolution. Names that add nothing are dropped."""
    for curve in curves:
        if curve.experiment and curve.experiment.kind in (*WAITS, UNCLEAR):
            # Tomography needs no name to be understood, and may hold more than runs can.
            of_qubit = all(q.is_population or len(q.pauli) == 1 for q in curve.quantities)
            clear = curve.experiment.kind in WAITS
            if not (clear and of_qubit) and not _measures_only_z(curve, curves):
                curve.experiment = None
    kinds = {curve.experiment.kind for curve in curves if curve.experiment}
    stated = any(curve.experiment and options.experiment_of(curve.part.file) for curve in curves)
    pulsed = any(curve.is_pulsed for curve in curves) or not kinds.issubset((*WAITS, UNCLEAR))
    return stated or pulsed or len(kinds) > 1


def _check_one_qubit(curves: list[Curve], options: Options) -> None:
    names = {re.sub(r"\D", "", name): name for c in curves if (name := qubit_name(c.part))}
    if len(names) > 1 and not options.combine:
        raise InputError(
            f"The experiments are named for different qubits ({listing(names.values())}). Fit each "
            "with --each qubit, or give combine= (--combine) if they are one."
        )


def _check_complete(curve: Curve) -> None:
    """Refuse an experiment that lacks what its sequences need."""
    experiment = curve.experiment
    assert experiment is not None
    fault = ""
    if experiment.kind == UNCLEAR:
        fault = f"{curve.origin} could mean several experiments, as T2 does. {HOW_TO_NAME}"
    elif experiment.kind in TRAINS and not experiment.pulses:
        fault = (
            "nothing gives its number of π pulses. Add a column n_pulses, or give it as in "
            "experiment='cpmg8' (--experiment cpmg8, or FILE=cpmg8)."
        )
    elif experiment.kind in DRIVES and np.unique(curve.times).size < limits.LEAST_TIMES:
        fault = "the length of its drive is not swept. A sweep of amplitudes is not read: omit it."
    elif experiment.kind == "spin-lock" and not experiment.rabi_frequency:
        fault = (
            "spin locking needs the Rabi frequency of its drive. Add a column or an attribute "
            "rabi_frequency_MHz, or a comment such as '# Rabi frequency: 2.5 MHz'."
        )
    if fault:
        raise InputError(f"{curve.part.source}: {fault}")


def _write_sequences(curve: Curve, only_z: bool, options: Options) -> None:
    """Give a named curve its sequences, and its state and basis unless it has its own."""
    experiment = curve.experiment
    assert experiment is not None
    if experiment.kind == "rabi" and not experiment.rabi_frequency:
        values = curve.numbers[0, np.nanvar(curve.numbers[0], axis=1).argmax()]
        known = np.isfinite(values)
        frequency = strongest_frequency(curve.times[known], values[known])
        experiment = replace(experiment, rabi_frequency=frequency)
    part = curve.part
    delay = options.delay or "total"
    meaning = f", with the delay as {_DELAY_WORDS[delay]}" if experiment.pulses else ""
    part.say(f"read as {experiment}, from {curve.origin}{meaning}")
    headings = " ".join(name for clock in part.having("time") for name in clock.aliases)
    if meaning and not options.delay and re.search("(?i)tau|τ|spacing", headings):
        part.doubt(
            "its delay is called τ or a spacing, but was taken as the total time. Say what it is "
            "with delay='total', 'spacing' or 'half-spacing' (--delay)."
        )
    curve.times = experiment.total_times(curve.times, delay)
    unit = curve.unit or options.time_unit
    texts = {time: to_text(experiment.steps(time), unit) for time in set(curve.times)}
    curve.sequences = np.array([texts[time] for time in curve.times], dtype=object)
    curve.key = (*curve.key, experiment.kind)

    state = None if options.initial is False else find_state(curve.state or "", 2)
    _, y, z = np.zeros(3) if state is None else to_bloch(state)
    # A population is measured after a closing pulse, and then a pole precedes the opening one.
    closed = only_z and experiment.basis == "X"
    if state is None or (closed and z):
        curve.state = experiment.state
    if closed:
        measured = [quantity.in_basis("Z") for quantity in curve.quantities]
        axis = "Y" if y else "X"
        curve.quantities = [replace(q, pauli=axis) if q.pauli else q for q in measured]


def _share_readouts(curves: list[Curve], account: Account) -> None:
    """Label the curves that were recorded together, and scale each raw signal among them."""
    together: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        name = curve.part.source
        experiment = curve.experiment
        siblings = {other.experiment for other in curves if other.part is curve.part}
        if len(siblings) > 1 and curve.times.size >= _OWN_READOUT:
            name = f"{name} ({experiment})"
        if experiment or curve.signal:
            together.setdefault((name, experiment.kind if experiment else ""), []).append(curve)
    for (name, kind), members in together.items():
        raw_zero = None
        if all(curve.references for curve in members):
            for curve in members:
                curve.numbers = calibrated(curve.numbers, *curve.references)  # type: ignore[misc]
                curve.quantities = [Quantity("mean", "Z")]
                curve.part.say("the signal was scaled so that its references are ±1")
            raw_zero = 0.0  # references are noisy, so the fit still finds the gain
        elif signal := signal_as_z(members, account):
            raw_zero = -signal.offset / signal.gain
        for curve in members:
            curve.readout = CurveLabel(name, kind, raw_zero)


def _fill_errors(curves: list[Curve]) -> None:
    """Give a named curve that has no errors its scatter as errors, if others have theirs."""
    bare = [curve for curve in curves if np.isnan(curve.numbers[1:]).all()]
    for curve in bare if len(bare) < len(curves) else ():
        if curve.experiment and curve.times.size >= _OWN_READOUT:
            curve.part.say("it has no errors, so they were estimated from its scatter")
            for values, errors in zip(*curve.numbers[:2], strict=True):
                known = np.flatnonzero(np.isfinite(values))
                rows = known[curve.times[known].argsort()]
                errors[:] = noise_level(curve.times[rows], values[rows])


def read_as_runs(curves: list[Curve], options: Options, account: Account) -> None:
    """Give the named curves their sequences, unless all curves together are free evolution."""
    are_runs = _are_runs(curves, options)
    named = [curve for curve in curves if curve.experiment]
    only_z = {curve: _measures_only_z(curve, curves) for curve in curves if named}
    for curve, is_plain in only_z.items():
        kind = curve.experiment.kind if curve.experiment else UNCLEAR
        free = options.experiment_of(curve.part.file) or options.initial or curve.state
        if kind in WAITS and not are_runs:
            curve.part.say(f"read as free evolution ({curve.experiment}, from {curve.origin})")
        elif kind == UNCLEAR and is_plain and not (free or curve.is_pulsed or options.combine):
            message = f"nothing clearly names its experiment. {HOW_TO_NAME}"
            if not are_runs:
                curve.part.doubt(f"it was read as free evolution, as {message}")
            elif not curve.experiment:
                raise InputError(f"{curve.part.source}: {message}")
    if not are_runs:
        return
    _check_one_qubit(named, options)
    for curve in named:
        if curve.scattered and not curve.signal:  # each row is a single shot
            curve.numbers[2] = np.fmax(curve.numbers[2], 1)
    pulsed = [curve for curve in curves if curve.is_pulsed or curve.experiment]
    for curve in named:
        _check_complete(curve)
    _share_readouts(pulsed, account)
    for curve in named:
        _write_sequences(curve, only_z[curve], options)
    _fill_errors(curves)
