"""Forks a flight for each of N lines of `fault uri track folder`, so that torch is imported once.

Each has a terminal of its own. Once it tracks, it gives its fault and both process ids, and fails.
"""

import contextlib
import ctypes
import os
import signal
import sys
import threading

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


def relay(fault, terminal):
    said = []
    with contextlib.suppress(OSError):
        while (line := terminal.readline()) and not line[0].isdigit():
            said.append(line.strip())
    os.write(1, f"{fault} {line.strip()}\n".encode() if line[:1].isdigit() else f"{said}\n".encode())
    if fault == "hung-up":
        terminal.close()


if __name__ == "__main__":
    terminals = {}
    for order in [sys.stdin.readline().split() for _ in range(int(sys.argv[1]))]:
        host, descriptor = os.forkpty()
        if host == 0:
            try:
                for terminal in terminals.values():
                    terminal.close()  # or another's terminal could not be hung up
                fly(*order)
            except Exception as error:
                print(repr(error), flush=True)
            finally:
                os._exit(0)
        terminals[order[0]] = os.fdopen(descriptor)
    for entry in terminals.items():
        threading.Thread(target=relay, args=entry, daemon=True).start()
    sys.stdin.read()
