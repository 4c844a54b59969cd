"""Show that a long design is still at work. How much is left cannot be known."""

import contextlib
import multiprocessing
import sys
import threading
import time
from collections.abc import Iterator

_PATIENT_SECONDS = 5.0  # before anything is shown
_INTERVALS = {True: 0.5, False: 10.0}  # on a terminal, where the line is rewritten; in a file


class _Line(threading.local):
    stages: tuple[str, ...] = ()
    started = due = 0.0
    width = 0  # of what stands on the terminal


_line = _Line()


@contextlib.contextmanager
def stage(doing: str) -> Iterator[None]:
    """Within another stage, it is a part of that one."""
    outer = _line.stages
    if not outer:
        _line.started = time.monotonic()
        _line.due = _line.started + _PATIENT_SECONDS
    _line.stages = (*outer, doing)
    try:
        yield
    finally:
        _line.stages = outer
        if not outer and _line.width:
            print(" " * _line.width, end="\r", file=sys.stderr, flush=True)
            _line.width = 0


def tick() -> None:
    """Called between steps of long work. Workers stay silent, since their caller has a bar."""
    if not _line.stages or (now := time.monotonic()) < _line.due or sys.stderr is None:
        return
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return
    live = sys.stderr.isatty()
    text = f"fastlqg: {', '.join(_line.stages)} ({now - _line.started:.0f} s)"
    print(text.ljust(_line.width), end="\r" if live else "\n", file=sys.stderr, flush=True)
    _line.due, _line.width = now + _INTERVALS[live], len(text) * live
