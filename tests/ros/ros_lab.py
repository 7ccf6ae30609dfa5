"""Messages as a lab's other nodes publish them."""

from geometry_msgs.msg import PointStamped
from nav_msgs.msg import Odometry
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation


def stamped(kind, seconds, position, frame="map", angles=None):
    message = kind()
    message.header.stamp, message.header.frame_id = Time(nanoseconds=round(1e9 * seconds)).to_msg(), frame
    pose = None if kind is PointStamped else getattr(message.pose, "pose", message.pose)
    point = pose.position if pose else message.point
    point.x, point.y, point.z = map(float, position)
    if angles is not None:
        turn = pose.orientation
        turn.x, turn.y, turn.z, turn.w = Rotation.from_euler("xyz", angles).as_quat().tolist()
    return message


def odometry(seconds, state, frame="map", twist="body", signs=(1, 1, 1)):
    """Of a drone's state, with `signs` on its roll, pitch and yaw."""
    angles = [sign * angle for sign, angle in zip(signs, state[6:], strict=True)]
    message = stamped(Odometry, seconds, state[:3], frame, angles)
    linear, body = message.twist.twist.linear, Rotation.from_euler("xyz", state[6:]).inv().apply(state[3:6])
    linear.x, linear.y, linear.z = map(float, {"body": body, "world": state[3:6], "zero": (0, 0, 0)}[twist])
    return message


def clock(seconds):
    return Clock(clock=Time(nanoseconds=round(1e9 * seconds)).to_msg())
