"""What is known of a drone, in words."""

from saloc_torch.core.arrays import Array
from saloc_torch.flight.guardian.pilot import NEAR_THE_GROUND, Pilot
from saloc_torch.flight.link.telemetry import Status

OUT_OF_TOUCH = 0.5  # seconds without a report, after which nothing is claimed of a drone


def shown(position: Array) -> str:
    return f"({', '.join(f'{x:z.2f}' for x in position)})"


def standing(pilot: Pilot) -> str:
    """A drone before its flight."""
    link, volts = pilot.link, pilot.link.health.battery
    battery = f"battery {volts:.2f} V" if volts else "battery not reported"
    return (
        f"The {pilot.name} {link.uri} stands at {shown(pilot.state[:3])} m: protocol {link.protocol}, "
        f"{battery}, round trip {2e3 * link.latency:.0f} ms."
    )


def landing(pilots: list[Pilot], began: float) -> list[str]:
    """How a landing that began at this time is going. It counts as under way once the drones have heard."""
    news, steered = [], []
    for pilot in pilots:
        name, link = pilot.name, pilot.link
        if pilot.handed_over and link.landing_accepted:
            news.append(f"The {name}'s firmware has taken over, and lands it.")
        elif pilot.handed_over:
            news.append(f"Asking the {name}'s firmware to land it.")
        elif pilot.in_long_fade:
            news.append(f"The {name} does not answer. Trying to land it.")
        elif link.last_heard >= began and not pilot.deaf:
            steered.append(name)
    if steered and (news or len(steered) == len(pilots)):
        news.append("Landing." if len(steered) == len(pilots) else f"Landing the {steered[0]}.")
    return news


def landed(pilot: Pilot) -> bool | None:
    """Whether it is seen on the ground with its motors off, and was not dropped. None if not known."""
    if pilot.now - pilot.link.last_report > OUT_OF_TOUCH:
        return None
    if pilot.cut or Status.FLYING in pilot.link.health.status:
        return False
    return None if pilot.blind else bool(pilot.reading.state[2] < pilot.ground + NEAR_THE_GROUND) or None


def outcome(pilot: Pilot) -> str:
    """A drone after its flight."""
    name, place = pilot.name, shown(pilot.reading.state[:3])
    if landed(pilot):
        return f"The {name} is down at {place} m, with its motors off."
    if pilot.now - pilot.link.last_report > OUT_OF_TOUCH:
        return f"The {name} does not answer, so how it came down is not known. It was last seen at {place} m."
    motors = "may still be on" if Status.FLYING in pilot.link.health.status else "are off"
    return f"The {name}'s motors {motors}. Its last estimate that was believed is {place} m."
