"""Jobs give the same result on any executor."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import memkern
from memkern.analysis import bootstrap
from memkern.problems import JaynesCummings, experiments

DATA = JaynesCummings(points=30).trajectories(noise=0.03)


def results(executor):
    options = {"structure": "phase-covariant", "executor": executor}
    default = memkern.fit(DATA, **options)
    assert {"exponential", "markov", "bath", "cp"} <= {
        trial.settings["ansatz"] for trial in (default._ranking.winner, *default._ranking.rivals)
    }
    scores = [candidate.score for candidate in default.candidates]  # of every learner
    rational = experiments.dephasing().run(starts=3, max_iterations=10, executor=executor).fit
    exponentials = memkern.fit(DATA, "exponential", **options)
    band = bootstrap(exponentials, 4, executor=executor).kernel(DATA.times)
    return [default.parameters, scores, rational.parameters, band.upper]


@pytest.fixture(scope="module")
def serial():
    return results(None)


def test_threads(serial):
    with ThreadPoolExecutor(2) as executor:
        assert all(map(np.array_equal, results(executor), serial))


def test_a_local_dask_cluster(serial):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert all(map(np.array_equal, results(client.get_executor()), serial))
