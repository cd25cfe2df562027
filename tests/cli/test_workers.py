import multiprocessing
import os
import signal
import subprocess
import sys

import pytest

from memkern.cli.workers import Workers
from memkern.errors import WorkerError

# It has no guard against being imported, which a spawned worker must not need.
BUSY_PARENT = """
import multiprocessing, sys, time
from memkern.cli.workers import Workers

multiprocessing.set_start_method(sys.argv[1])
workers = Workers(2)
job = "import os, time; os.write(1, b'%d\\\\n' % os.getpid()); time.sleep(600)"
for _ in range(2):
    workers.submit(exec, job)
time.sleep(600)
"""


def test_a_worker_that_dies_fails_one_job_and_is_replaced():
    with Workers(1) as workers:
        jobs = [workers.submit(os._exit, 7), workers.submit(int, "x"), workers.submit(abs, -3)]
        with pytest.raises(WorkerError, match="exit code 7"):
            jobs[0].result()
        with pytest.raises(ValueError, match="invalid literal"):
            jobs[1].result()
        assert jobs[2].result() == 3


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_busy_workers_end_with_a_killed_parent(tmp_path, method):
    script = tmp_path / "script.py"
    script.write_text(BUSY_PARENT)
    with subprocess.Popen([sys.executable, script, method], stdout=subprocess.PIPE) as parent:
        pids = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
        try:
            # The workers share this pipe, so it closes when the last of them has ended.
            rest, _ = parent.communicate(timeout=20)
        except subprocess.TimeoutExpired:
            for pid in pids:
                os.kill(pid, signal.SIGTERM)
            raise
    assert (len(set(pids)), rest) == (2, b"")
