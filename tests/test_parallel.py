"""Jobs give the same result on any executor."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import memkern
from memkern.analysis import bootstrap
from memkern.problems import JaynesCummings, experiments

DATA = JaynesCummings(points=50).trajectories(noise=0.01)


def results(executor):
    fit = memkern.fit(DATA, structure="phase-covariant", executor=executor)
    positive = memkern.fit(DATA, "cp", structure="phase-covariant", executor=executor)
    rational = experiments.jaynes_cummings().run(starts=3, executor=executor).fit
    band = bootstrap(fit, 4, executor=executor).kernel(DATA.times)
    return [fit.parameters, positive.parameters, rational.parameters, band.upper]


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
