"""A family written from scratch gets selection, bands, saving and the report by registering."""

from dataclasses import dataclass

import numpy as np
import pytest

import memkern
from memkern import quantum
from memkern.ansatz import Family
from memkern.learn import registry
from memkern.learn.objective import FitObjective
from memkern.learn.search import Learner
from memkern.learn.trial import Choices, Trial
from memkern.report import write_report

# What would be ansatz/flat.py: a kernel that is constant, on the coherences alone.
PLANE = np.diag([0.0, 1.0, 1.0, 0.0])


@dataclass(frozen=True)
class Flat:
    """The options that a user may give. This ansatz has none."""


class FlatModel(memkern.Model):
    kind, dimension = "flat", 2

    def __init__(self, frequency):
        self.frequency = float(frequency)

    @property
    def real_generator(self):
        return np.zeros((4, 4))

    def real_kernel(self, lags):
        return -(self.frequency**2) * np.ones((len(lags), 1, 1)) * PLANE

    def real_maps(self, times):
        return np.eye(4) + (np.cos(self.frequency * times) - 1)[:, None, None] * PLANE

    def describe(self):
        return "a constant kernel"

    def fields(self):
        return {"frequency": self.frequency}


class FlatFamily(Family):
    dimension, size = 2, 1

    def model(self, parameters):
        return FlatModel(parameters[0])

    def maps_jacobian(self, parameters, times):
        return -(times * np.sin(parameters[0] * times))[None, :, None, None] * PLANE

    def kernel_jacobian(self, parameters, lags):
        return -2 * parameters[0] * np.ones((1, len(lags), 1, 1)) * PLANE

    def generator_jacobian(self, parameters):
        return np.zeros((1, 4, 4))


# What would be learn/flat.py.
@dataclass(frozen=True)
class FlatLearner(Learner):
    ansatz: Flat

    def trials(self, search):
        objective = FitObjective(FlatFamily(), search.observations)
        starts = [
            Trial(objective, objective.pack([frequency]), "flat", Choices(ansatz="flat"))
            for frequency in search.hints.rate * search.rng.uniform(0.1, 2, 8)
        ]
        return search.multistart([lambda one=one: one.descend(30, 1e-6) for one in starts])[:1]


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setitem(registry.LEARNERS, "flat", FlatLearner(Flat()))
    monkeypatch.setattr(registry, "AUTOMATIC", ["exponential", "flat"])
    times = np.linspace(0, 8, 40)
    bloch = quantum.to_bloch(FlatModel(1.3).predict(quantum.complete_states(), times))
    noise = 0.01 * np.random.default_rng(0).normal(size=bloch.shape)
    return memkern.Trajectories.from_bloch(times, bloch + noise)


def test_it_wins_the_default_ranking_where_it_is_right(data):
    fit = memkern.fit(data)
    assert fit.settings["ansatz"] == "flat"
    assert any("exponential" in candidate.description for candidate in fit.candidates)


def test_it_gets_bands_a_file_and_a_report(data, tmp_path):
    fit = memkern.fit(data, Flat())
    band = fit.kernel_band([0.0], level=0.999)
    assert -1.7 < band.real_lower[0, 1, 1] < -(1.3**2) < band.real_upper[0, 1, 1] < -1.68
    fit.model.save(tmp_path / "model.json")
    assert memkern.load_model(tmp_path / "model.json").frequency == fit.model.frequency
    write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "a constant kernel" in page and "could not be computed" not in page
