import multiprocessing

import numpy as np
import pytest

from memkern.report import page


@pytest.fixture
def no_figures(monkeypatch):
    """Leave the drawing out, here and in forked workers. It takes most of a small report's time."""
    monkeypatch.setattr(page, "_figure", lambda alt, *_: f"<figure>{alt}</figure>")
    monkeypatch.setattr("memkern.cli.results.prepare_to_draw", None)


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
