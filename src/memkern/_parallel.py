"""Running independent jobs, in serial or on an executor, with the same results either way."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeVar

from memkern.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")

_lock = threading.Lock()
_limit: dict[str, Any] = {"users": 0, "limiter": None}


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread.

    The matrices of a fit are too small to gain from threads, and a threaded sum rounds differently
    from a serial one, which would make results depend on where a job ran. The limit is global to
    the process, so it is lifted only when its last user leaves.
    """
    with _lock:
        if _limit["users"] == 0:
            _limit["limiter"] = _controller().limit(limits=1, user_api="blas")
        _limit["users"] += 1
    try:
        yield
    finally:
        with _lock:
            _limit["users"] -= 1
            if _limit["users"] == 0:
                _limit["limiter"].restore_original_limits()


def progress_bar(label: str, total: int | None, show: bool | None) -> Any:
    """A bar on standard error. With `show` None it appears on a terminal, after a second."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal if show is None else show):
        # Even a disabled tqdm starts a thread, and takes a semaphore that a stopped worker leaks.
        return nullcontext(SimpleNamespace(update=lambda steps=1: None, n=0))
    from tqdm import tqdm

    return tqdm(desc=label, total=total, leave=False, delay=0 if show else 1)


def _run(function: Callable[[Job], Result], job: Job) -> Result:
    with one_thread():
        return function(job)


def run_jobs(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    executor: Executor | None = None,
    *,
    label: str = "working",
    progress: bool | None = False,
) -> list[Result]:
    """Return ``[function(job) for job in jobs]``. Each job must carry its own random seed."""
    jobs = list(jobs)
    if executor is None or (len(jobs) == 1 and isinstance(executor, Executor)):
        results: Iterator[Result] = (_run(function, job) for job in jobs)
    elif isinstance(executor, Executor):
        futures = [executor.submit(_run, function, job) for job in jobs]
        results = (future.result() for future in futures)
    else:
        raise InputError(
            f"executor must be a concurrent.futures.Executor, but is {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    finished = []
    with progress_bar(label, len(jobs), progress) as bar:
        for result in results:
            finished.append(result)
            bar.update()
    return finished
