"""One worker process, as its parent sees it.

The standard library's pools import the caller's script again in each worker. They, and joblib's
too, give up every task when one worker dies. Here each worker has its own pipe, so a crash costs
one task.
"""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

# One thread each: the cores are taken already, and sums then come out the same on any machine.
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "LQKD_WORKERS")
_BROKEN = (EOFError, OSError, ValueError, pickle.UnpicklingError)


class WorkerProcess:
    """It imports the module `preload` before it takes a task."""

    def __init__(self, preload: str) -> None:
        self._preload = preload
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False
        self._starting = threading.Lock()

    def ready(self) -> bool:
        """Start it unless it runs already, as at first and after a crash."""
        if self._process is not None:
            return True
        search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        with self._starting, suppress(OSError):
            if not self._stopped:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "analysis.workers.worker", self._preload],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | dict.fromkeys(_ONE_THREAD, "1") | {"PYTHONPATH": search_path},
                    start_new_session=True,  # Ctrl-C goes to the parent alone
                )
        return self._process is not None and bool(self.exchange(b""))

    def exchange(self, request: bytes) -> bytes:
        """The pickled answer to a pickled task; empty if there is none."""
        assert self._process and self._process.stdin and self._process.stdout
        try:
            if request:
                pickle.dump(request, self._process.stdin)
                self._process.stdin.flush()
            return bytes(pickle.load(self._process.stdout))
        except _BROKEN:
            self.close()
            return b""

    def stop(self) -> None:
        """From any thread: end an exchange that is under way, and start no more."""
        with self._starting:
            self._stopped = True
            if process := self._process:
                process.kill()

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:  # leaving closes the pipes and waits
                process.kill()
