"""Vicon, Qualisys and VRPN, through the clients of the `motioncapture` package.

The package needs a process of its own. It holds the interpreter lock while it connects, has no time limits,
and trusts each packet that it parses. That process runs this file, and prints each frame as a line of JSON,
or an error as a string.
"""

import faulthandler
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any, TextIO

GRACE = 2.0  # seconds beyond our time limit after which a client that still connects ends itself


class PackagedClient:
    def __init__(self, system: str, host: str, port: int, timeout: float) -> None:
        self.warnings: dict[str, str] = {}
        self._system = system
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__, system, host, str(port), str(timeout + GRACE)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )

    def frames(self) -> Iterator[dict[str, list[float]]]:
        """Until it is closed. Of several that come at once, only the newest can be dated, and is given."""
        with self._process as process:
            assert process.stdout
            unfinished = b""
            while data := os.read(process.stdout.fileno(), 1 << 16):
                *lines, unfinished = (unfinished + data).split(b"\n")
                frames = list(map(json.loads, lines))
                if frames and isinstance(frames[-1], str):
                    raise ConnectionError(frames[-1])
                if self._system != "vrpn":
                    yield from frames[-1:]
                # VRPN has no frames. Its client gives the reports since it last looked, and often none.
                elif reports := {name: pose for frame in frames for name, pose in frame.items()}:
                    yield reports

    def close(self) -> None:
        self._process.kill()

    def advice(self) -> str:
        """What to check when no rigid body comes."""
        return "Check the address, the firewall, and that the server is streaming rigid bodies."


def connect(system: str, host: str, port: int) -> Any:
    import motioncapture

    address = socket.gethostbyname(host)
    if system == "qualisys":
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
