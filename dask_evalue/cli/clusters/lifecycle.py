"""What every kind of cluster needs: a wait for workers, a watch over them, and a sure close."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from distributed import Client

from dask_evalue.cli import signals

POLL_SECONDS = 0.5
SCHEDULER_LOST = (
    "The scheduler went away or cancelled the work. Run again once it is back; "
    "with --checkpoint, finished work is kept."
)


@contextmanager
def cleanup_stack() -> Iterator[ExitStack]:
    """An `ExitStack` whose unwinding a signal cannot cut short."""
    stack = ExitStack()
    try:
        yield stack
    finally:
        with signals.deferred():
            stack.close()


def wait_until(condition: Callable[[], bool], timeout: float, poll: float = 0.1) -> bool:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(poll)
    return True


class Watch:
    """Ends a run that has had no worker for `timeout` seconds, where Dask would wait for ever.

    `tend` is called at each poll, from the watch's own thread. Its errors end the run too.
    """

    def __init__(
        self, client: Client, timeout: float, advice: str, tend: Callable[[], None] | None = None
    ) -> None:
        self._client = client
        self._timeout = timeout
        self._advice = advice
        self._tend = tend
        self._failure: Exception | None = None
        self._ready = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="evalue-watch", daemon=True)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enter once there is a worker."""
        try:
            self._thread.start()
            self._ready.wait()
            if self._failure:
                raise self._failure
            yield
        except BaseException:
            # The work only sees a closed client. The watch knows why.
            if self._failure:
                raise self._failure from None
            raise
        finally:
            with signals.deferred():
                self._stopping.set()
                self._thread.join()

    def _run(self) -> None:
        try:
            self._poll()
        except Exception as error:
            self._failure = error
            self._ready.set()
            self._client.close()

    def _poll(self) -> None:
        last_worker = time.monotonic()
        while not self._stopping.is_set():
            if self._tend:
                self._tend()
            if self._has_worker():
                last_worker = time.monotonic()
                self._ready.set()
            elif time.monotonic() - last_worker > self._timeout:
                raise TimeoutError(
                    f"There was no worker for {self._timeout:g} s. {self._advice}, "
                    "or wait longer with --worker-timeout."
                )
            self._stopping.wait(POLL_SECONDS)

    def _has_worker(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except Exception as error:
            raise ConnectionError(SCHEDULER_LOST) from error
