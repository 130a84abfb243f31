"""A local worker process: tasks come on standard input, and answers go to standard output."""

import importlib
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import BinaryIO

import cloudpickle  # type: ignore[import-untyped, unused-ignore]

from analysis.workers.garbage import collect_rarely


def _listen(source: BinaryIO, requests: "SimpleQueue[bytes]") -> None:
    """End with the parent, even if that is killed while a run is under way."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            requests.put(pickle.load(source))
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    source, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a scheduler prints must not mix with the answers
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(source, requests), daemon=True).start()
    collect_rarely()
    importlib.import_module(sys.argv[1])
    answer = b"ready"
    while True:
        sys.stdout.flush()
        try:
            pickle.dump(answer, answers)
            answers.flush()
        except OSError:
            os._exit(0)
        try:
            answer = cloudpickle.dumps(pickle.loads(requests.get())())
        except Exception:  # the task or its answer cannot travel
            answer = b""


if __name__ == "__main__":
    main()
