"""The `lqkd` program. Each command is a module here with a function named `command`.

A command parses, calls one library function and renders. It imports the library inside the
function, so that `lqkd --help` loads no solver and no compiler.
"""

import importlib
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from analysis.cli import common
from analysis.workers import collect_rarely
from lyapunov_qkd.errors import IllegalDecisionError, InputError, InputWarning, LqkdError
from lyapunov_qkd.version import __version__

COMMANDS = (
    *("init", "study", "check", "simulate", "evaluate", "bound", "certify", "explain", "sweep"),
    *("verify", "prove", "feeder", "size", "tune", "experiment", "reproduce"),
)
_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130
_PATIENCE_S = 2.0


def _show_version(asked: bool) -> None:
    if asked:
        print(f"lyapunov-qkd {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Schedule a virtual power plant's messages on scarce QKD key, and bound the best possible.

    Start with: lqkd study vpp50
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_program,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        app.command(name)(common.guarded(module.command))
    return app


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    try:
        with warnings.catch_warnings(), common.terminal():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = common.warning_printer()
            build_app()(list(arguments), prog_name="lqkd")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else _FAILED if stop.code else 0
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (LqkdError, OSError, MemoryError) as error:
        cause = "out of memory; shorten the run" if isinstance(error, MemoryError) else str(error)
        common.tell("\n".join([f"error: {cause}", *getattr(error, "__notes__", [])]))
        return _BAD_INPUT if isinstance(error, InputError | IllegalDecisionError) else _FAILED
    return 0


def _make_ctrl_c_certain() -> None:
    """Python raises KeyboardInterrupt only between its own steps, which compiled code that loops
    for ever never reaches. So a thread ends the program if the signal goes unanswered."""
    answered, (listener, bell) = threading.Event(), socket.socketpair()

    def interrupt(*_: object) -> None:
        answered.set()
        raise KeyboardInterrupt

    def watch() -> None:
        with listener, bell:
            while listener.recv(1)[0] != signal.SIGINT or answered.wait(_PATIENCE_S):
                answered.clear()
            os._exit(_INTERRUPTED)

    bell.setblocking(False)
    signal.set_wakeup_fd(bell.fileno())
    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=watch, daemon=True).start()


def main() -> None:
    collect_rarely()
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a background job ignores it
        _make_ctrl_c_certain()
    # A user's `random.py` in the current folder must not stand in for Python's in loky's helpers.
    os.environ["PYTHONSAFEPATH"] = "1"
    # Our own threads take the cores, and those of BLAS would spin beside them on small products.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.exit(run(sys.argv[1:]))
