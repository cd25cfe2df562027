"""``memkern example``."""

import argparse
import shlex
from pathlib import Path

import numpy as np

from memkern._checks import as_count
from memkern._files import write_files
from memkern.cli._common import check_folder
from memkern.data.runs import Runs
from memkern.errors import InputError
from memkern.problems import JaynesCummings, SlowNoise
from memkern.quantum import named_state, to_bloch

SYSTEM = JaynesCummings(gamma0=1.0, kappa=0.15, detuning=0.3, window=20.0, points=81)
"""A qubit in a leaking cavity, with rates in 1/µs."""

_SHOTS = 2000
_STATES = {"state_0": "0", "state_1": "1", "state_plus": "+", "state_plus_i": "+i"}
_MARK = "# SIMULATED data, not a measurement: written by `memkern example`."


def _table(state: str, rng: np.random.Generator) -> str:
    bloch = to_bloch(SYSTEM.evolve(named_state(state)[None], SYSTEM.times)[0])
    found = rng.binomial(_SHOTS, np.clip((1 + bloch) / 2, 0, 1)) / _SHOTS
    return "\n".join(
        [
            _MARK,
            f"# A qubit prepared in |{state}>, in a leaking cavity (damped Jaynes-Cummings model:",
            f"# gamma0 = {SYSTEM.gamma0}, kappa = {SYSTEM.kappa}, detuning = {SYSTEM.detuning}, "
            "in 1/us).",
            "t_us,P_X,P_Y,P_Z,shots",
            *(
                f"{t:.4f},{x:.4f},{y:.4f},{z:.4f},{_SHOTS}"
                for t, (x, y, z) in zip(SYSTEM.times, found, strict=True)
            ),
            "",
        ]
    )


def _runs_table(seed: int) -> str:
    """A Ramsey fringe, an echo and a train of four pulses, each at 40 lengths."""
    waits = 0.25 * np.arange(1, 41)
    texts = [f"{wait:g}us" for wait in waits] * 2
    texts += [
        f"({wait / n:g}us X180 {wait / n:g}us)^{n}"
        for n in (1, 4)
        for wait in waits * [0.5, 1][n > 1]
    ]
    runs = SlowNoise().measure(
        Runs(texts, "+", np.repeat(list("XYXX"), len(waits)).tolist()), seed=seed
    )
    assert runs.counts is not None
    rows = zip(runs.sequences, runs.basis, runs.counts, strict=True)
    return "\n".join(
        [
            _MARK,
            "# A qubit in slow noise with one spectral line. counts_0 is the outcome +1.",
            "sequence,state,basis,counts_0,counts_1",
            *(f"{text},+,{basis},{plus:.0f},{minus:.0f}" for text, basis, (plus, minus) in rows),
            "",
        ]
    )


def run(options: argparse.Namespace) -> None:
    """Write four files of trajectories, or one of runs. Only earlier examples are overwritten."""
    folder, rng = Path(options.folder), np.random.default_rng(as_count(options.seed, "--seed", 0))
    check_folder(folder)
    if options.runs:
        tables = {folder / "runs.csv": _runs_table(options.seed)}
    else:
        tables = {folder / f"{name}.csv": _table(state, rng) for name, state in _STATES.items()}
    for path in tables:
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(_MARK)) != _MARK.encode():
                    raise InputError(
                        f"{path} exists, and is not an example. Choose another folder."
                    )
    folder.mkdir(parents=True, exist_ok=True)
    write_files(tables)
    if options.runs:
        print(f"Wrote simulated runs with pulses to {folder / 'runs.csv'}. Next:")
        print(f"  memkern fit {shlex.quote(str(folder / 'runs.csv'))} -o results")
        print('  memkern predict results --state + --sequence "(0.3us X180 0.3us)^16" --bands')
        return
    print(f"Wrote {len(tables)} files of simulated tomography to {folder}. Next:")
    print(f"  memkern fit {shlex.quote(str(folder))}/*.csv -o results")
