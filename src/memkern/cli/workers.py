"""Worker processes for the command line.

The standard library's pool breaks as a whole when one worker dies, cannot say whose job that was,
and cannot be stopped in mid-job. A chip needs all three, so each worker here has its own pipe.
"""

import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from queue import SimpleQueue
from threading import Lock, Thread
from types import ModuleType
from typing import Any, TypeVar

from memkern.errors import WorkerError

Result = TypeVar("Result")


def usable_cores() -> int:
    """The cores that this process may use, which a batch system may have restricted."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _exit_with_parent() -> None:
    """End this process as soon as its parent has gone, whatever job it is in the middle of."""
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)


def _serve(pipe: Connection) -> None:
    """Answer each job with its result or its exception."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the parent decides
    Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            job = pipe.recv_bytes()
            try:
                pipe.send((pickle.loads(job)(), None))
            except Exception as error:
                pipe.send((None, error))


class _Worker:
    """A process, started by multiprocessing's `method`, and the pipe to it."""

    def __init__(self, method: str | None) -> None:
        context: Any = multiprocessing.get_context(method)
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        # A spawned process would run the caller's script again. No job is defined there.
        script = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            self.process.start()
        finally:
            sys.modules["__main__"] = script
            far_end.close()

    def run(self, job: bytes) -> Any:
        """The result of a pickled function without arguments."""
        try:
            self.pipe.send_bytes(job)
            result, error = self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            raise WorkerError(
                f"Its worker process died (exit code {self.process.exitcode}). If memory ran out, "
                "give a smaller --jobs."
            ) from None
        if error is not None:
            raise error
        return result

    def stop(self) -> None:
        self.process.kill()
        self.process.join()


class Workers(Executor):
    """`count` processes, none of which outlives this one.

    A worker that dies fails its own job with a :class:`WorkerError`, and is replaced. Shutting
    down stops the jobs under way.
    """

    def __init__(self, count: int) -> None:
        self._workers = [_Worker(None) for _ in range(count)]
        self._idle: SimpleQueue[int] = SimpleQueue()  # indices of workers
        for index in range(count):
            self._idle.put(index)
        self._threads = ThreadPoolExecutor(count)  # each waits for one worker's answer
        self._lock = Lock()  # keeps a worker from being replaced during the shutdown
        self._open = True

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        # The job is pickled here, because the caller may go on to change its arguments.
        return self._threads.submit(self._run, pickle.dumps(partial(fn, *args, **kwargs)))

    def _run(self, job: bytes) -> Any:
        index = self._idle.get()
        try:
            with self._lock:
                if self._open and not self._workers[index].process.is_alive():
                    self._workers[index] = _Worker("spawn")  # forking beside threads can deadlock
            return self._workers[index].run(job)
        finally:
            self._idle.put(index)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._open = False
        for worker in self._workers:
            worker.stop()
        self._threads.shutdown(cancel_futures=True)


class InProcess(Executor):
    """Runs each job at once, in this process."""

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def start_workers(count: int) -> Executor:
    """`count` workers, or none where no process can be started, as inside another pool's worker."""
    if not multiprocessing.current_process().daemon:
        with suppress(OSError):
            return Workers(count)
    return InProcess()
