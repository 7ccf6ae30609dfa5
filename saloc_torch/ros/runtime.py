"""Starting rclpy, which comes from the user's ROS."""

import contextlib
import importlib
import platform
from collections.abc import Iterator, Sequence
from typing import Any

from saloc_torch.errors import SalocError

PACKAGES = (
    "rclpy.node",
    "std_srvs.srv",
    *(f"{name}_msgs.msg" for name in ("geometry", "nav", "rosgraph", "std", "visualization")),
)


def check_ros() -> None:
    """Raise unless rclpy and the standard messages can be imported."""
    try:
        for package in PACKAGES:
            importlib.import_module(package)
    except ImportError as error:
        raise SalocError(
            f"This needs ROS 2, but: {str(error).splitlines()[0]}. Source your ROS's setup file first, "
            f"and install saloc-torch with the Python that ROS uses (this is {platform.python_version()})."
        ) from None


@contextlib.contextmanager
def spinnable(name: str, arguments: Sequence[str] = (), **options: Any) -> Iterator[tuple[Any, Any]]:
    """A node and its executor, in their own context, which leaves the process's signals and ROS alone."""
    check_ros()
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    with contextlib.ExitStack() as undo:
        context = rclpy.Context()
        try:
            rclpy.init(args=list(arguments), context=context, signal_handler_options=SignalHandlerOptions.NO)
            undo.callback(context.try_shutdown)
            node = rclpy.create_node(name, context=context, **options)
        except RuntimeError as error:
            raise SalocError(f"ROS cannot start: {' '.join(str(error).split())}") from None
        undo.callback(node.destroy_node)
        executor = SingleThreadedExecutor(context=context)
        undo.callback(executor.shutdown)
        executor.add_node(node)
        yield node, executor
