"""The `setupq` process. It imports next to nothing until it can hear Ctrl-C, so that an early one ends it quietly."""

import gc
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import Any, NoReturn

INTERRUPTED = 130


def __getattr__(name: str) -> Any:
    if name not in ("app", "run"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("setupq_train.commands.app"), name)


class _Interruption:
    """Remembers Ctrl-C, because the compiler can swallow a `KeyboardInterrupt` or turn it into another error."""

    def __init__(self) -> None:
        self.heard = False
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._hear)
            sys.unraisablehook = self._swallowed

    def _hear(self, number: int, frame: FrameType | None) -> NoReturn:
        self.heard = True
        raise KeyboardInterrupt

    def _swallowed(self, unraisable: "sys.UnraisableHookArgs") -> None:
        if not self.heard:
            sys.__unraisablehook__(unraisable)
            return
        if sys.stderr.isatty():
            print("\x1b[?25h", file=sys.stderr, flush=True)  # the progress bar hides the cursor
        os._exit(INTERRUPTED)


def main() -> NoReturn:
    interruption = _Interruption()
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the caller
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    # At the usual threshold of 700, the garbage collector takes a quarter of a short run, mostly during imports.
    gc.set_threshold(100_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are tiny, and each thread takes memory
    try:
        from setupq_train.commands.app import run, show_notes_and_warnings

        show_notes_and_warnings()
        code = run(sys.argv[1:])
    except BaseException:
        if not interruption.heard:
            raise
        code = INTERRUPTED
    if code:
        # Python flushes standard output as it exits, which would fail again on a closed pipe or a full disk.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # skips the garbage collection at exit, which only takes time
    sys.exit(code)
