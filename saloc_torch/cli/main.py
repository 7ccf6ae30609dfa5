"""Picks the command, and turns its errors into one line and an exit code."""

import importlib
import importlib.metadata
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from saloc_torch.errors import SalocError, unknown_name

COMMANDS = {
    "run": "Follow a scenario or a recorded track in simulation.",
    "forecast": "Score predictors on recorded tracks, with no drone.",
    "compare": "Run methods × scenarios × seeds, and write a report.",
    "reproduce": "Repeat the paper's experiments in simulation.",
    "tune": "Learn a method's parameters by gradient descent.",
    "pretrain": "Train the network of `pretrained` again, or fine-tune it on recordings.",
    "report": "Draw the report of a run or a comparison, finished or not.",
    "fly": "Follow a target with a Crazyflie.",
    "ros": "Run a tracker as a ROS 2 node. Flags for ROS go last, after --ros-args.",
    "emulate": "Serve a software Crazyflie on loopback.",
    "doctor": "Check acados, CasADi, the compiler, the devices and the Crazyradio.",
}
BAD_INPUT, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `saloc` with these arguments, and give its exit code."""
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        lines = [f"  {command:<10} {summary}" for command, summary in COMMANDS.items()]
        print(
            "usage: saloc COMMAND [flags]\n",
            *lines,
            "\n`saloc COMMAND --help` lists a command's flags.",
            sep="\n",
        )
        return 0
    if name == "--version":
        print(f"saloc-torch {importlib.metadata.version('saloc-torch')}")
        return 0
    try:
        return _run_command(name, rest)
    except SalocError as error:
        print(f"saloc: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except OSError as error:
        if not error.errno:
            raise
        print(
            f"saloc: error: {error.strerror}" + (f": {error.filename}" if error.filename else "."),
            file=sys.stderr,
        )
        return BAD_INPUT
    except KeyboardInterrupt:
        print("saloc: interrupted.", file=sys.stderr)
        return INTERRUPTED


def _run_command(name: str, arguments: Sequence[str]) -> int:
    from saloc_torch.cli.flags import parse

    if name not in COMMANDS:
        raise unknown_name("command", name, COMMANDS)
    command = importlib.import_module(f"saloc_torch.cli.{name}")
    marker = getattr(command, "PASSED_ON", None)
    own = arguments.index(marker) if marker in arguments else len(arguments)
    settings = parse(
        command.SETTINGS,
        arguments[:own],
        f"saloc {name}",
        COMMANDS[name],
        getattr(command, "POSITIONAL", None),
    )
    return int(command.main(settings, arguments[own:]) if marker else command.main(settings))


def console_script() -> int:
    """The `saloc` process. Only here, where the process is ours, are its settings changed."""
    # A tick's tensors are too small to share between threads; waking them only adds jitter.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.formatwarning = lambda message, *_, **__: f"saloc: warning: {message}\n"
    return main()
