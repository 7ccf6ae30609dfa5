"""A process that prints each frame of a motion capture server as a line of JSON, or an error as a string.

The `motioncapture` package needs a process of its own. It holds the interpreter lock while it connects, has
no time limits, and trusts each packet that it parses.
"""

import faulthandler
import json
import os
import signal
import socket
import sys
import threading
from typing import Any, TextIO


def connect(system: str, host: str, port: int) -> Any:
    import motioncapture

    address = socket.gethostbyname(host)
    if system == "optitrack":
        # Motive multicasts, and a laptop has several networks: listen on the one that leads to it.
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
            route.connect((address, port))
            options = {"hostname": address, "port_command": str(port), "interface_ip": route.getsockname()[0]}
    elif system == "qualisys":
        options = {"hostname": address, "port": str(port), "enable_pointcloud": "false"}
    else:
        options = {"hostname": f"{address}:{port}"}
    return motioncapture.connect(system, options)


def relay(client: Any, out: TextIO) -> None:
    while True:
        client.waitForNextFrame()
        poses = {
            name: [*body.position.tolist(), *(getattr(body.rotation, part) for part in "xyzw")]
            for name, body in client.rigidBodies.items()
        }
        print(json.dumps(poses), file=out, flush=True)


def end_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def main(system: str, host: str, port: str, timeout: str) -> None:
    # A landing that a signal begins still needs its poses.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    out = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # the package prints remarks of its own
    faulthandler.dump_traceback_later(float(timeout), exit=True)  # this needs no interpreter lock
    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        client = connect(system, host, int(port))
        faulthandler.cancel_dump_traceback_later()
        relay(client, out)
    except Exception as error:
        print(json.dumps(getattr(error, "strerror", None) or str(error)), file=out, flush=True)
    finally:
        os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
