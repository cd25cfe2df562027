"""``memkern example``."""

import argparse
import shlex
from pathlib import Path

import numpy as np

from memkern._checks import as_count
from memkern._files import write_files
from memkern.cli._common import check_folder
from memkern.errors import InputError
from memkern.problems import JaynesCummings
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


def run(options: argparse.Namespace) -> None:
    """Write one file for each of four initial states. Only earlier examples are overwritten."""
    folder, rng = Path(options.folder), np.random.default_rng(as_count(options.seed, "--seed", 0))
    check_folder(folder)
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
    print(f"Wrote {len(tables)} files of simulated tomography to {folder}. Next:")
    print(f"  memkern fit {shlex.quote(str(folder))}/*.csv -o results")
