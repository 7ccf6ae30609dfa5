"""Forks a flight for each line of `fault uri track folder`, so that torch is imported once.

Each has a terminal of its own. Once it tracks, it gives its own and its guardian's process id, and fails.
"""

import contextlib
import ctypes
import os
import signal
import sys

from saloc_torch import Flight, FlySettings


def hold_the_interpreter_lock():
    mutex, library = ctypes.create_string_buffer(128), ctypes.PyDLL(None)
    library.pthread_mutex_lock(mutex)
    library.pthread_mutex_lock(mutex)


FAULTS = {
    "killed": lambda: os.killpg(0, signal.SIGKILL),
    "stopped": lambda: os.killpg(0, signal.SIGSTOP),
    "locked": hold_the_interpreter_lock,
}


def fly(fault, uri, track, folder):
    def show(event):
        print(event, flush=True)
        if event == "Tracking.":
            print(os.getpid(), flight._guardian.process.pid, flush=True)
            FAULTS.get(fault, lambda: None)()

    patience = 3 if fault == "stopped" else 5  # a busy machine must not end it first
    settings = FlySettings(uri=uri, method="hold", scenario=track, out=folder, safety={"patience": patience})
    with Flight(settings) as flight:
        flight.fly(show, draw=False)


if __name__ == "__main__":
    for order in sys.stdin:
        host, descriptor = os.forkpty()
        if host == 0:
            try:
                fly(*order.split())
            except Exception as error:
                print(repr(error), flush=True)
            finally:
                os._exit(0)
        said, terminal = [], os.fdopen(descriptor)
        with contextlib.suppress(OSError):
            while (line := terminal.readline()) and not line[0].isdigit():
                said.append(line.strip())
        print(line.strip() if line[:1].isdigit() else said, flush=True)
        if order.startswith("hung-up"):
            terminal.close()
