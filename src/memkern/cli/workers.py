"""Worker processes for the command line.

The standard library's pool breaks as a whole when one worker dies, cannot say whose job that was,
and cannot be stopped in mid-job. A chip needs all three, so each worker here has its own pipe.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from queue import SimpleQueue
from threading import Lock
from types import ModuleType
from typing import Any, TypeVar

from memkern.errors import WorkerError

Result = TypeVar("Result")

_QUICK = 2.0  # seconds; about what a spawned worker takes to import SciPy and Matplotlib


def usable_cores() -> int:
    """The cores that this process may use, which a batch system may have restricted."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _serve(pipe: Connection, prepare: Callable[[], None] | None) -> None:
    """Answer each job with its result or its exception, for as long as the parent lives."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the parent decides
    parent = multiprocessing.parent_process()
    assert parent is not None
    gc.disable()  # modules are never garbage, so searching them only takes time
    if prepare is not None:
        with suppress(Exception):  # a job will meet the same fault, and report it
            prepare()
    gc.freeze()
    gc.enable()
    with suppress(EOFError, OSError):
        while parent.sentinel not in wait([pipe, parent.sentinel]):
            job = pipe.recv_bytes()
            try:
                function, arguments, keywords = pickle.loads(job)
                answer = pickle.dumps((function(*arguments, **keywords), None))
            except Exception as error:
                answer = pickle.dumps((None, error))
            pipe.send_bytes(answer)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep a spawned worker from running the caller's script again. No job is defined there."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


class _Worker:
    def __init__(self, method: str | None, prepare: Callable[[], None] | None) -> None:
        context: Any = multiprocessing.get_context(method)
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, prepare), daemon=True)
        with far_end, _main_hidden():
            self.process.start()

    def ask(self, job: bytes) -> bytes:
        try:
            self.pipe.send_bytes(job)
            return bytes(self.pipe.recv_bytes())
        except (EOFError, OSError):
            self.process.kill()
            self.process.join()
            raise WorkerError(
                f"Its worker process died (exit code {self.process.exitcode}). If memory ran out, "
                "give a smaller --jobs."
            ) from None


class Workers(Executor):
    """`count` processes, each of which first calls `prepare`.

    A worker that dies fails its own job with a :class:`WorkerError`, and is replaced. Shutting
    down stops the jobs under way.
    """

    def __init__(self, count: int, prepare: Callable[[], None] | None = None) -> None:
        self._prepare, self._lock, self._closed = prepare, Lock(), False
        self._started = [_Worker(None, prepare) for _ in range(count)]
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        for worker in self._started:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(count)  # each waits for one worker's answer

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        # The job is pickled here, because the caller may go on to change its arguments.
        return self._threads.submit(self._call, pickle.dumps((fn, args, kwargs)))

    def _call(self, job: bytes) -> Any:
        worker = self._idle.get()
        try:
            with self._lock:
                if not self._closed and not worker.process.is_alive():
                    worker = _Worker("spawn", self._prepare)  # forking beside threads can deadlock
                    self._started.append(worker)
            result, error = pickle.loads(worker.ask(job))
        finally:
            self._idle.put(worker)
        if error is not None:
            raise error
        return result

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._closed = True
        for worker in self._started:
            worker.process.kill()
        self._threads.shutdown()
        for worker in self._started:
            worker.process.join()
            worker.pipe.close()


class InProcess(Executor):
    """Runs each job at once, in this process."""

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


class OnceSlow(InProcess):
    """Runs jobs in this process until the work has proved slow, and then on the `workers`.

    By then those have started up, so a quick fit never waits for them.
    """

    def __init__(self, workers: Executor) -> None:
        self._workers, self._switch = workers, time.monotonic() + _QUICK

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        if time.monotonic() < self._switch:
            return super().submit(fn, *args, **kwargs)
        return self._workers.submit(fn, *args, **kwargs)


def start_workers(count: int, prepare: Callable[[], None] | None = None) -> Workers | None:
    """Workers, or None where no process can be started, as inside another pool's worker."""
    if multiprocessing.current_process().daemon:
        return None
    try:
        return Workers(count, prepare)
    except OSError:
        return None
