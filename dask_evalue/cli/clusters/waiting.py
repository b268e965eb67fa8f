"""Waits with a time limit, where Dask's own would last for ever."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client

from dask_evalue.cli import signals

SCHEDULER_LOST = (
    "The scheduler went away or cancelled the work. Run again once it is back; "
    "with --checkpoint, finished work is kept."
)


def wait_until(condition: Callable[[], bool], timeout: float, poll: float = 0.1) -> bool:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(poll)
    return True


def wait_for_file(file: Path, timeout: float) -> bool:
    return wait_until(lambda: file.is_file() and file.stat().st_size > 0, timeout)


@contextmanager
def with_workers(
    client: Client, timeout: float, advice: str, each_poll: Callable[[], None] = lambda: None
) -> Iterator[Client]:
    """Enter once there is a worker, and end the run when there has been none for `timeout` s.

    `each_poll` runs in another thread, where no signal interrupts it. Its errors end the run too.
    """
    ready, stopping, failures = threading.Event(), threading.Event(), []

    def settled() -> bool:
        if stopping.is_set():
            return True
        each_poll()
        try:
            return bool(client.nthreads())
        except Exception as error:
            raise ConnectionError(SCHEDULER_LOST) from error

    def watch() -> None:
        try:
            while wait_until(settled, timeout, poll=0.5):
                ready.set()
                if stopping.wait(0.5):
                    return
            raise TimeoutError(
                f"There was no worker for {timeout:g} s. {advice}, "
                "or wait longer with --worker-timeout."
            )
        except Exception as error:
            failures.append(error)
            ready.set()
            client.close()

    thread = threading.Thread(target=watch, name="evalue-watch", daemon=True)
    try:
        thread.start()
        ready.wait()
        if failures:
            raise failures[0]
        yield client
    except BaseException:
        if failures:  # the work saw only a closed client
            raise failures[0] from None
        raise
    finally:
        with signals.deferred():
            stopping.set()
            thread.join()
