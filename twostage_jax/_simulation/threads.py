"""Worker threads that Ctrl-C does not have to wait for.

Nothing can interrupt XLA while it compiles. A `ThreadPoolExecutor` waits for its threads, both when
it is left and when Python exits, so an interrupt could take as long as the slowest compile.
"""

import atexit
import ctypes
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from queue import SimpleQueue
from typing import Any

_NAME = "twostage worker"
_GRACE = 3.0  # seconds


class Threads(Executor):
    """Daemon threads. After a `KeyboardInterrupt`, each finishes its task in the background."""

    def __init__(self, count: int) -> None:
        self._tasks: SimpleQueue[Any] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._count = count

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._tasks.put((future, function, args, options))
        if len(self._threads) < self._count:
            thread = threading.Thread(target=self._work, name=_NAME, daemon=True)
            thread.start()
            self._threads.append(thread)
        return future

    def __exit__(self, kind: Any, *details: Any) -> None:
        for _ in range(self._count):
            self._tasks.put(None)
        if kind is not KeyboardInterrupt:
            for thread in self._threads:
                thread.join()

    def _work(self) -> None:
        for future, function, args, options in iter(self._tasks.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*args, **options))
                except BaseException as error:
                    future.set_exception(error)


@atexit.register
def _wait_for_workers() -> None:
    """An orderly exit would free XLA's memory under a running thread, so wait for them.

    After an uncaught interrupt Python ends itself by the signal, and a thread may stay in XLA. One
    that runs Python during the exit would abort the process, so each is first told to stop.
    """
    workers = [thread for thread in threading.enumerate() if thread.name == _NAME]
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    for thread in workers:
        ident = ctypes.c_ulong(thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(SystemExit))
    for thread in workers:
        thread.join(_GRACE / len(workers) if interrupted else None)
