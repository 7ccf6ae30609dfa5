"""`saloc ros`."""

import signal
from collections.abc import Sequence

from saloc_torch.cli import terminal
from saloc_torch.ros.settings import RosSettings

SETTINGS = RosSettings
PASSED_ON = "--ros-args"


def main(settings: RosSettings, ros_arguments: Sequence[str] = ()) -> int:
    from saloc_torch.ros.runtime import spinnable

    with spinnable("saloc", ros_arguments, automatically_declare_parameters_from_overrides=True) as (
        node,
        executor,
    ):
        from saloc_torch.ros.parameters import with_parameters

        settings = with_parameters(node, settings)  # before torch loads, so that a mistake is told at once
        from saloc_torch.report.run_folder import new_folder
        from saloc_torch.ros.node import TrackerNode

        # Noted, not raised: a signal is how a node ends, and the tick that it falls in should be whole.
        signals: list[int] = []
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, _: signals.append(number))
        tracker = TrackerNode(node, settings, settings.out or new_folder("ros"))
        try:
            while not signals:
                executor.spin_once(timeout_sec=0.1)
        except Exception as error:
            tracker.close("failed", f"{type(error).__name__}: {error}")
            raise
        tracker.close()
    for run in tracker.runs:
        terminal.show_result(run.summary, run.folder)
    return 0
