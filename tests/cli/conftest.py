import multiprocessing
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def forked():
    if multiprocessing.get_start_method() != "fork":
        pytest.skip("only a forked worker inherits the patches of a test")


@pytest.fixture
def write_decays(tmp_path):
    """Writes a table of decaying populations, with the given lifetime for each qubit."""

    def write(lifetimes, name="chip.csv", extra=()):
        times, lines = np.linspace(0, 60, 16), ["qubit,t_us,P1"]
        noise = np.random.default_rng(0).normal(0, 0.003, len(times))
        for qubit, lifetime in lifetimes.items():
            values = np.exp(-times / lifetime) + noise
            lines += [f"{qubit},{t},{p}" for t, p in zip(times, values, strict=True)]
        (tmp_path / name).write_text("\n".join([*lines, *extra]), "utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def lock(monkeypatch):
    """Makes the files of a name irreplaceable, as they are on Windows while Excel has them open."""

    def lock_name(name):
        replace = Path.replace

        def refusing(source, target):
            if target.name == name:
                raise PermissionError(13, "Access is denied")
            return replace(source, target)

        monkeypatch.setattr(Path, "replace", refusing)

    return lock_name
