"""Doing jobs: in processes of this machine, or on a Dask cluster."""

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, Final, NamedTuple, TypeVar

from saloc_torch.errors import SalocError
from saloc_torch.experiments.parcels import Work, load, packed, perform

CONNECT_TIMEOUT = 10  # seconds
START_METHOD: Final = "spawn"  # a fork would copy its user's threads and CUDA state
SomeJob = TypeVar("SomeJob", bound=Work)
Results = Generator[tuple[SomeJob, Any], None, None]


class _Raised(NamedTuple):
    error: SalocError


@contextlib.contextmanager
def results_of(
    jobs: Sequence[SomeJob], processes: int | None, client: Any = None
) -> Iterator[Results[SomeJob]]:
    """Each job with its result as it comes, from a Dask `client` if there is one. Leaving ends the work."""
    results = _on_cluster(jobs, client) if client else _on_this_machine(jobs, processes)
    with client or contextlib.nullcontext(), contextlib.closing(results):
        yield results


def count(processes: int | None, client: Any = None) -> int:
    """How many jobs can be done at once."""
    if client:
        return max(1, sum(client.nthreads().values()))
    return processes or (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )


def _on_this_machine(jobs: Sequence[SomeJob], processes: int | None) -> Results[SomeJob]:
    """A job that kills its process fails alone; a pool would fail them all."""
    context, waiting = multiprocessing.get_context(START_METHOD), deque(jobs)
    workers: dict[Any, multiprocessing.process.BaseProcess] = {}
    busy: dict[Any, SomeJob] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count(processes):
                pipe = next((pipe for pipe in workers if pipe not in busy), None)
                if pipe is None:
                    pipe, theirs = context.Pipe()
                    worker = context.Process(target=_serve, args=(theirs,), daemon=True)
                    with _without_main():
                        worker.start()
                    workers[pipe] = worker
                    theirs.close()
                busy[pipe] = waiting.popleft()
                with contextlib.suppress(OSError):  # a dead worker shows at the next receive
                    pipe.send(packed(busy[pipe]))
            ready: Any
            for ready in wait(list(busy)):
                try:
                    result = ready.recv()
                except (EOFError, OSError):
                    dead = workers.pop(ready)
                    dead.join()
                    if parts := busy[ready].split():
                        waiting += parts
                        del busy[ready]
                        continue
                    result = busy[ready].failed(f"Its process died with exit code {dead.exitcode}.")
                if isinstance(result, _Raised):
                    raise result.error
                yield busy.pop(ready), result
    finally:
        for process in workers.values():
            process.terminate()
        for process in workers.values():
            process.join()


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """A new process would run the user's script again, to find classes that its jobs bring along anyway."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the scratch folder is removed
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            parcel = pipe.recv()
            try:
                result = perform(parcel)
            except SalocError as error:  # such as a full disk, which no other job would escape
                result = _Raised(error)
            pipe.send(result)


def _end_with_parent() -> None:
    """A worker that outlived a killed command would go on writing to its folder."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def connect(address: str) -> Any:
    """A client of the Dask scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise SalocError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    try:
        return Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SalocError(
            f"Cannot reach a Dask scheduler at {address}: {str(error).splitlines()[0]}"
        ) from None


def _on_cluster(jobs: Sequence[SomeJob], client: Any) -> Results[SomeJob]:
    """The scheduler gives a lost worker's jobs to the others."""
    from distributed import KilledWorker, as_completed

    read = functools.cache(load)
    futures: dict[Any, SomeJob] = {}
    completed = as_completed(loop=client.loop)

    def submit(parts: Sequence[SomeJob]) -> None:
        sent = {client.submit(perform, packed(job, read), pure=False): job for job in parts}
        futures.update(sent)
        completed.update(sent)

    submit(jobs)
    for future in completed:
        try:
            result = future.result()
        except KilledWorker:
            if parts := futures[future].split():
                submit(parts)
                continue
            result = futures[future].failed("It killed each worker that it was given to.")
        except Exception as error:
            raise SalocError(
                f"The cluster failed: {type(error).__name__}: {error}. Finished runs are kept."
            ) from error
        future.release()
        yield futures.pop(future), result
