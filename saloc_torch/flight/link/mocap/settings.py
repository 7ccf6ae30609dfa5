"""Which motion capture system to listen to, and what its rigid bodies are."""

from typing import Literal, NamedTuple, Self
from urllib.parse import urlparse

from pydantic import Field, model_validator

from saloc_torch.core.settings import Settings
from saloc_torch.errors import SalocError, unknown_name

DEFAULT_PORTS = {"optitrack": 1510, "vicon": 801, "qualisys": 22222, "vrpn": 3883}


class Server(NamedTuple):
    system: str
    host: str
    port: int


def parse_server(uri: str) -> Server:
    """Read SYSTEM://HOST or SYSTEM://HOST:PORT.

    >>> parse_server("vicon://lab-pc")
    Server(system='vicon', host='lab-pc', port=801)
    """
    malformed = SalocError(
        f"must be SYSTEM://HOST or SYSTEM://HOST:PORT, as in optitrack://lab-pc, not {uri!r}."
    )
    try:
        parts = urlparse(uri)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise malformed from None
    if not host or port == 0 or parts.path.strip("/") or parts.query or parts.username:
        raise malformed
    if parts.scheme not in DEFAULT_PORTS:
        raise unknown_name("system", parts.scheme, DEFAULT_PORTS)
    return Server(parts.scheme, host, port or DEFAULT_PORTS[parts.scheme])


class MocapSettings(Settings):
    uri: str | None = None
    """The motion capture server: optitrack://HOST, vicon://HOST, qualisys://HOST or vrpn://HOST, with
    :PORT if it is not the usual one."""
    body: str | None = None
    """The pursuer's rigid body. Its pose is forwarded to the drone."""
    target: str | None = None
    """The rigid body to follow. With --target-uri, it is the second drone's, and is forwarded to that."""
    others: tuple[str, ...] = ()
    """Further rigid bodies, to stay --avoid.distance away from."""
    pillars: bool = False
    """Take the others for pillars, as people are who wear their markers on a hat, and not for spheres."""
    up: Literal["z", "y"] = "z"
    """The stream's vertical axis. Motive's is y unless it was changed."""
    latency: float = Field(default=0.01, ge=0, le=0.2)
    """Seconds from the cameras' exposure until a frame is here."""

    model_config = Settings.model_config | {"coerce_numbers_to_str": True}  # a body may be called 7

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pillars and not self.others:
            raise ValueError("pillars needs others, the rigid bodies that are meant.")
        if self.uri is None:
            if self.names:
                raise ValueError("body, target and others need a uri, such as optitrack://lab-pc.")
            return self
        parse_server(self.uri)
        if not self.names:
            raise ValueError("name the pursuer's rigid body as body, or the target's as target, or both.")
        if len(set(self.names)) < len(self.names):
            raise ValueError("body, target and others must all be different rigid bodies.")
        return self

    @property
    def names(self) -> list[str]:
        return [name for name in (self.body, self.target, *self.others) if name]
