"""What is too large is refused before any work, and what is finished stays usable."""

import numpy as np
import pytest

import memkern
from memkern import Trajectories, quantum
from memkern.errors import FitError, InputError


def decaying(levels, states):
    times = np.linspace(0, 3, 12)
    starts = quantum.complete_states(levels)[-states:]
    kept = np.exp(-times)[:, None, None]
    return Trajectories(times, kept * starts[:, None] + (1 - kept) * np.eye(levels) / levels)


@pytest.mark.parametrize(("ansatz", "states"), [("auto", 256), ("markov", 1), ("cp", 1)])
def test_a_fit_that_cannot_be_done_is_refused_with_its_cost(ansatz, states):
    with pytest.raises(InputError, match=r"unknowns, and take about .* GB.*Fit a subsystem"):
        memkern.fit(decaying(16, states), ansatz)


def test_a_fit_too_large_for_bands_is_still_shown_and_saved(monkeypatch, tmp_path):
    fit = memkern.fit(decaying(2, 4), "exponential")
    monkeypatch.setattr("memkern.data.limits.FIT_BYTES", 1000)
    assert fit.memory.needed is None and "too large" in fit.summary()
    with pytest.raises(FitError, match="The uncertainty of this fit"):
        fit.kernel_band([0.0, 1.0])
    fit.model.save(tmp_path / "model.json")
    assert np.array_equal(memkern.load_model(tmp_path / "model.json").system, fit.model.system)
