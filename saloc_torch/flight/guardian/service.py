"""The guardian's life, from its plan to its end."""

import contextlib
import sys
import threading

from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.channel import Channel, Sockets
from saloc_torch.flight.guardian.messages import TRACKER_GONE, Flown, Refusal
from saloc_torch.flight.guardian.mission import Mission
from saloc_torch.flight.guardian.signals import Signals
from saloc_torch.report.recorder import Recorder

IDLE_POLL = 0.05  # seconds


class _Interruptible(Clock):
    """Ends a wait on the ground when a signal comes or the host is gone. A flight lands instead."""

    def __init__(self, clock: Clock, signals: Signals) -> None:
        self.now, self.wait, self._sleep = clock.now, clock.wait, clock.sleep  # type: ignore[method-assign]
        self._signals, self.on_the_ground = signals, True

    def sleep(self, seconds: float) -> None:
        if self.on_the_ground and (self._signals.land or self._signals.orphaned):
            self.on_the_ground = False  # what is left to do, such as restoring parameters, takes time
            raise InterruptedError
        self._sleep(seconds)


def serve(sockets: Sockets, clock: Clock, signals: Signals) -> None:
    """Carry out one flight for the host at the other end of `sockets`."""
    host, clock = Channel(sockets.control), _Interruptible(clock, signals)
    threading.Thread(target=signals.listen, args=[sockets.signals], name="saloc-signals", daemon=True).start()

    def show(event: str) -> None:
        with contextlib.suppress(EOFError):
            if event != TRACKER_GONE:  # a dying process may still take it, but never shows it
                host.send(event)
                return
        print(f"saloc guardian: {event}", file=sys.stderr, flush=True)

    def await_go(mission: Mission) -> tuple[Recorder, bool]:
        while True:
            while not host.has_message(IDLE_POLL):
                clock.sleep(0)
            try:
                return mission.prepare(go := host.receive()), go.draw
            except SalocError as error:  # the host may try again
                host.send(Refusal(str(error)))

    with contextlib.suppress(EOFError), contextlib.ExitStack() as resources:
        resources.callback(sockets.hang_up)
        try:
            mission = Mission(host.receive(), sockets, clock, resources)
            host.send(mission.check())
            recorder, draw = await_go(mission)
            clock.on_the_ground = False
            mission.fly(recorder, signals, show, draw)
            host.send(Flown(signalled=bool(signals.land)))
        except SalocError as error:
            host.send(Refusal(str(error)))
        except InterruptedError:
            host.send(Refusal("Stopped before the flight.", signalled=True))
        finally:
            clock.on_the_ground = False
