"""Where tasks run: local processes or a Dask cluster, each as a `concurrent.futures.Executor`."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any

from setupq_env.errors import SetupqError
from setupq_env.kernels import available_cores
from setupq_env.messages import printable, quoted

if TYPE_CHECKING:
    from distributed import Client
    from distributed import Future as RemoteFuture

_ATTEMPTS = 2  # A worker can die once by chance, as when another program takes the memory.
_FALSE_STARTS = 3  # After this many workers in a row fail to start, no more are tried.
_CONNECT_SECONDS = 10  # a third of Dask's own wait, which feels like a hang
_GUARD = 'A script must start its tasks under `if __name__ == "__main__":`.'
# Sums in these libraries can depend on the number of threads, so it is always 1.
_LIBRARY_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class WorkerLostError(RuntimeError):
    """A task ended with no reply, because its process died or could no longer be reached."""


def _start_worker(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit as soon as its end of the pipe closes, however that comes about."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _LocalProcesses(Executor):
    """Each worker has a process pool of its own, because a shared pool fails all its tasks when one process dies."""

    def __init__(self, count: int) -> None:
        self._context = multiprocessing.get_context("spawn")
        self._workers_end, self._own_end = self._context.Pipe(duplex=False)
        self._dispatchers = ThreadPoolExecutor(count)
        self._pools: dict[int, ProcessPoolExecutor] = {}  # by dispatching thread
        self._false_starts = 0  # in a row

    def submit(self, fn: Callable[..., Any], /, *args: object, **kwargs: object) -> Future[Any]:
        return self._dispatchers.submit(self._dispatch, fn, args, kwargs)

    def _dispatch(self, function: Callable[..., Any], args: tuple[object, ...], kwargs: dict[str, object]) -> object:
        thread = threading.get_ident()
        for _ in range(_ATTEMPTS):
            if thread not in self._pools:
                self._pools[thread] = self._start()
            try:
                return self._pools[thread].submit(function, *args, **kwargs).result()
            except BrokenProcessPool:
                self._pools.pop(thread).shutdown()
        raise WorkerLostError("its process died twice. It may have run out of memory: try fewer workers.")

    def _start(self) -> ProcessPoolExecutor:
        """A pool whose process has answered. If none can start, that is found out once and not for every task."""
        while self._false_starts < _FALSE_STARTS and not self._own_end.closed:
            pool = ProcessPoolExecutor(1, self._context, _start_worker, (self._workers_end,))
            if sys.platform != "win32":  # the process inherits this, so Ctrl-C cannot break into its imports
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                pool.submit(os.getpid).result()
            except BrokenProcessPool:
                pool.shutdown()
                self._false_starts += 1
            else:
                self._false_starts = 0
                return pool
        raise WorkerLostError(f"no worker could start. {_GUARD}")

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, running tasks are ended too."""
        self._dispatchers.shutdown(wait=False, cancel_futures=cancel_futures)
        if cancel_futures:
            self._own_end.close()
        self._dispatchers.shutdown()
        for pool in self._pools.values():
            pool.shutdown()
        self._own_end.close()
        self._workers_end.close()


@contextmanager
def local_executor(workers: int) -> Iterator[Executor]:
    """Spawned processes that share out this machine's cores, and end with the block or with this process."""
    if multiprocessing.current_process().name != "MainProcess" and multiprocessing.parent_process() is None:
        raise SystemExit(_GUARD)  # this is a new worker, still importing the script that started it
    share = max(1, available_cores() // workers)
    with ExitStack() as undo:
        for name, value in (_LIBRARY_THREADS | {"SETUPQ_THREADS": str(share)}).items():
            if name in os.environ:
                undo.callback(os.environ.update, {name: os.environ[name]})
            undo.callback(os.environ.pop, name)
            os.environ[name] = value  # a spawned process reads it as it imports its libraries, before our code runs
        executor = _LocalProcesses(workers)
        try:
            yield executor
        except BaseException:
            executor.shutdown(cancel_futures=True)
            raise
        executor.shutdown()


class _Cluster(Executor):
    """Runs tasks on Dask. Its own executor would hang if the scheduler were lost while a result was being fetched."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._unfinished: set[RemoteFuture] = set()  # Dask cancels a task that nothing refers to

    def submit(self, fn: Callable[..., Any], /, *args: object, **kwargs: object) -> Future[Any]:
        future: Future[Any] = Future()

        def fetch(remote: "RemoteFuture") -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:
                lost = self._client.status != "running" or isinstance(error, OSError | CancelledError)
                future.set_exception(WorkerLostError("the scheduler was lost, or dropped it.") if lost else error)
            self._unfinished.discard(remote)

        remote = self._client.submit(fn, *args, pure=False, **kwargs)
        self._unfinished.add(remote)
        remote.add_done_callback(fetch)
        return future


@contextmanager
def cluster_executor(address: str) -> Iterator[Executor]:
    """The workers of a running Dask scheduler. Dask itself moves the tasks of a worker that dies."""
    try:
        import dask.config
        from distributed import Client
    except ImportError:
        raise SetupqError("A scheduler needs Dask. Install it with: pip install 'setupq[cluster]'") from None
    if dask.config.get("distributed.comm.require-encryption") and not address.startswith(("tls://", "wss://")):
        secure = "tls://" + address.rpartition("://")[2]
        raise SetupqError(f"Dask's settings here require TLS. Give the scheduler's address as {quoted(secure)}.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SetupqError(
            f"Cannot reach a Dask scheduler at {quoted(address)} ({printable(str(error))}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    logger = logging.getLogger("distributed.client")
    with ExitStack() as undo, client:
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)  # it logs tracebacks for what the outcomes already report
        if not client.nthreads():
            logging.getLogger("setupq").warning("The scheduler has no workers yet. Waiting for one to join.")
        yield _Cluster(client)
