"""The guardian as a process. Its arguments are its host's process id and its sockets' file descriptors."""

import gc
import os
import socket
import sys
import threading
import time
import traceback

from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.channel import Sockets
from saloc_torch.flight.guardian.service import serve
from saloc_torch.flight.guardian.signals import Signals

SWITCH_INTERVAL = 2e-4  # seconds for which the recorder's thread may keep a command waiting


def watch_host(host: int, signals: Signals) -> None:
    """A process that the host has forked would keep its sockets open after it."""
    while os.getppid() == host:
        time.sleep(0.1)
    signals.orphaned = True


def main() -> int:
    host, *descriptors = map(int, sys.argv[1:])
    signals = Signals()
    signals.catch_all()
    threading.Thread(target=watch_host, args=[host, signals], daemon=True).start()
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.freeze()
    try:
        serve(Sockets(*(socket.socket(fileno=descriptor) for descriptor in descriptors)), Clock(), signals)
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


if __name__ == "__main__":
    code = 1
    try:
        code = main()
    finally:
        os._exit(code)  # cflib may have left threads that would never end
