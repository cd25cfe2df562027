"""``memkern example``."""

import argparse
import shlex
from pathlib import Path

import numpy as np

from memkern._checks import as_count
from memkern._files import write_files
from memkern.ansatz import SpectrumModel
from memkern.cli._common import check_folder
from memkern.data.experiments import experiment_in
from memkern.data.runs import Runs
from memkern.data.sequence import to_text
from memkern.errors import InputError
from memkern.problems import JaynesCummings, SlowNoise
from memkern.quantum import named_state, to_bloch

SYSTEM = JaynesCummings(gamma0=1.0, kappa=0.15, detuning=0.3, window=20.0, points=81)
"""A qubit in a leaking cavity, with rates in 1/µs."""

_SHOTS = 2000
_STATES = {"state_0": "0", "state_1": "1", "state_plus": "+", "state_plus_i": "+i"}
_LONGEST_DELAYS = {"t1": 250, "ramsey": 25, "echo": 60, "cpmg4": 100}  # µs
_MARK = "# SIMULATED data, not a measurement: written by `memkern example`."


def _tomography_lines(state: str, rng: np.random.Generator) -> list[str]:
    """The file for one initial state."""
    (states,) = SYSTEM.evolve(named_state(state)[None], SYSTEM.times)
    probabilities = np.clip((1 + to_bloch(states)) / 2, 0, 1)
    frequencies = rng.binomial(_SHOTS, probabilities) / _SHOTS
    rows = zip(SYSTEM.times, frequencies, strict=True)
    return [
        f"# A qubit prepared in |{state}>, in a leaking cavity (damped Jaynes-Cummings model:",
        f"# gamma0 = {SYSTEM.gamma0}, kappa = {SYSTEM.kappa}, detuning = {SYSTEM.detuning}, "
        "in 1/us).",
        "t_us,P_X,P_Y,P_Z,shots",
        *(f"{t:.4f},{x:.4f},{y:.4f},{z:.4f},{_SHOTS}" for t, (x, y, z) in rows),
    ]


def _runs_lines(seed: int) -> list[str]:
    """The file of a Ramsey fringe in X and Y, a Hahn echo and CPMG-4, each at 40 lengths."""
    durations = np.linspace(0.25, 10, 40)  # µs; CPMG-4 is twice as long
    ramsey = [f"{t:g}us" for t in durations]
    echo = [f"({t:g}us X180 {t:g}us)^1" for t in durations / 2]
    cpmg = [f"({t:g}us X180 {t:g}us)^4" for t in durations / 4]
    bases = [basis for basis in "XYXX" for _ in durations]
    runs = SlowNoise().measure(Runs([*ramsey, *ramsey, *echo, *cpmg], "+", bases), seed=seed)
    assert runs.counts is not None
    rows = zip(runs.sequences, runs.basis, runs.counts, strict=True)
    return [
        "# A qubit in slow noise with one spectral line. counts_0 is the outcome +1.",
        "sequence,state,basis,counts_0,counts_1",
        *(f"{text},+,{basis},{plus:.0f},{minus:.0f}" for text, basis, (plus, minus) in rows),
    ]


def _sweep_lines(name: str, longest: float, rng: np.random.Generator) -> list[str]:
    """The file of the experiment `name`, at 51 delays up to `longest`, with errors of readout."""
    rates = np.geomspace(1e-3, 100, 11)  # equal variances at even steps in ln(rate) make 1/f noise
    qubit = SpectrumModel(1.25664, 1 / 60, variances=[2e-3] * 11, noise_rates=rates)
    experiment = experiment_in(name)
    assert experiment is not None
    lines = [
        f"# {experiment} of a qubit with T1 = 60 us, 200 kHz off resonance, in 1/f noise.",
        "delay_us,P1,shots",
    ]
    for delay in np.linspace(0, longest, 51):
        x, _, z = to_bloch(qubit.after(experiment.state, to_text(experiment.steps(delay))))
        excited = 0.49 - 0.46 * (z if name == "t1" else x)
        lines.append(f"{delay:.4g},{rng.binomial(_SHOTS, excited) / _SHOTS:.4f},{_SHOTS}")
    return lines


def _is_example(path: Path) -> bool:
    with path.open(errors="replace") as file:
        return file.read(len(_MARK)) == _MARK


def run(options: argparse.Namespace) -> None:
    """Write trajectories, named experiments or runs. Only earlier examples are overwritten."""
    folder = Path(options.folder)
    seed = as_count(options.seed, "--seed", 0)
    check_folder(folder)
    rng = np.random.default_rng(seed)
    next_step = f"Next:\n  memkern fit {shlex.quote(str(folder))}/*.csv -o results"
    if options.runs:
        path = folder / "runs.csv"
        tables = {path: _runs_lines(seed)}
        message = (
            f"Wrote simulated runs with pulses to {path}. Next:\n"
            f"  memkern fit {shlex.quote(str(path))} -o results\n"
            '  memkern predict results --state + --sequence "(0.3us X180 0.3us)^16" --bands'
        )
    elif options.experiments:
        tables = {
            folder / f"{name}.csv": _sweep_lines(name, longest, rng)
            for name, longest in _LONGEST_DELAYS.items()
        }
        message = f"Wrote simulated T1, Ramsey, echo and CPMG sweeps to {folder}. {next_step}"
    else:
        tables = {
            folder / f"{name}.csv": _tomography_lines(state, rng) for name, state in _STATES.items()
        }
        message = f"Wrote 4 files of simulated tomography to {folder}. {next_step}"
    for path in tables:
        if path.is_file() and not _is_example(path):
            raise InputError(f"{path} exists, and is not an example. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    write_files({path: "\n".join([_MARK, *lines, ""]) for path, lines in tables.items()})
    print(message)
