"""Press Ctrl-C at a chosen line of the library, and run work in threads that switch as often as they can."""

import linecache
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import gpytorch_localgrid as lg

PACKAGE = str(Path(lg.__file__).parent)
MOMENTS = 12


def run_until(moment, work):
    """Raise KeyboardInterrupt at the library's call or line of that number. Returns the places that were passed."""
    places = []

    def trace(frame, event, _):
        file = frame.f_code.co_filename
        if not file.startswith(PACKAGE):
            return None
        # Python delivers no signal while it leaves a `with`, nor between the plain statements that end a transaction.
        shielded = file.endswith("_undo.py") or linecache.getline(file, frame.f_lineno).lstrip().startswith("with ")
        if event == "call" or (event == "line" and not shielded):
            if len(places) == moment:
                raise KeyboardInterrupt
            places.append((file, frame.f_lineno))
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(before)
    return places


def interrupted(prepare, change):
    """Yields new objects whose change was stopped, at moments spread over the lines that it runs."""
    for _ in range(2):  # the first run also fills caches
        subject = prepare()
        places = run_until(None, lambda: change(subject))  # noqa: B023
    firsts = sorted({place: moment for moment, place in reversed(list(enumerate(places)))}.values())
    # The checks of the input come first, and the writes last.
    for share in np.linspace(0, 1, MOMENTS) ** 0.4:
        subject = prepare()
        run_until(firsts[round(share * (len(firsts) - 1))], lambda: change(subject))  # noqa: B023
        yield subject


def beside(work, *others):
    """Run `work` once, while each of the `others` runs over and over in a thread of its own. Errors are raised here."""
    done, interval = threading.Event(), sys.getswitchinterval()

    def repeat(other):
        while not done.is_set():
            other()

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(others)) as pool:
            futures = [pool.submit(repeat, other) for other in others]
            try:
                work()
            finally:
                done.set()
            for future in futures:
                future.result()
    finally:
        sys.setswitchinterval(interval)
