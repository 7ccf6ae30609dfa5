"""The closed loop of a batch of runs: sense, act, apply and log, once a tick."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from saloc_torch.control.scene import Scene
from saloc_torch.scoring import columns
from saloc_torch.scoring.log import Logbook
from saloc_torch.scoring.metrics import Record
from saloc_torch.simulation.agents import Agent
from saloc_torch.simulation.targets import RATE
from saloc_torch.simulation.world import World

CHUNK = 250  # ticks


class Crew(NamedTuple):
    """An agent, and the rows of the world that it steers."""

    agent: Agent
    rows: slice


class ClosedLoop:
    """Each row is recorded for its `ticks`, and then flown for one more horizon, to score the last of them.

    `ended` is called once for each row, when all of it is recorded, with the error that cut it short if any.
    """

    def __init__(
        self,
        world: World,
        crews: Sequence[Crew],
        ticks: Sequence[int],
        records: Sequence[Record],
        ended: Callable[[int, Exception | None], None],
    ) -> None:
        self._world, self._ended, problem = world, ended, world.physics.problem
        self._scene = (
            Scene(problem.obstacles or ()) if problem.obstacles is not None or problem.walls_low else None
        )
        self._logbooks: dict[Agent, Logbook] = {}
        for crew in crews:
            logbook = Logbook(problem, records[crew.rows], columns.AT_ONCE, columns.IN_HINDSIGHT, CHUNK)
            logbook.ends[:] = np.array(ticks[crew.rows]) / RATE
            self._logbooks[crew.agent] = logbook
        self._crews, self._lasts = list(crews), np.array(ticks) + logbook.delay - 1
        if self._scene and self._scene.obstacles:
            for record in records:
                record("obstacles", columns.obstacles(0.0, self._scene))

    def run(self, progress: Callable[[float], None] | None = None) -> None:
        """Tell `progress` the time reached. However it ends, all that was logged is recorded."""
        world, lasts = self._world, set(self._lasts.tolist())
        try:
            for tick in range(max(lasts) + 1):
                self._step(tick / RATE)
                if tick in lasts:
                    for crew in self._crews:
                        self._end(crew, dict.fromkeys(np.flatnonzero(self._lasts == tick).tolist()), np.inf)
                if world.ended.all():
                    break
                if progress and not tick % 10:
                    progress(tick / RATE)
        except BaseException:
            for logbook in self._logbooks.values():
                logbook.flush()
            raise

    def _step(self, time: float) -> None:
        world = self._world
        senses, stopped = world.sense(), world.failures
        commands = np.full((len(senses.times), len(world.physics.problem.pursuer.commands)), np.nan)
        for crew in self._crews:
            agent, rows = crew
            try:
                entries = agent.act(senses.of(rows), lambda rows=rows: world.plans()[rows])  # type: ignore[misc]
            except Exception as error:
                self._end(crew, dict.fromkeys(range(rows.start, rows.stop), error), time)
                continue
            if stopped or agent.failures:
                self._end(
                    crew, {rows.start + row: error for row, error in agent.failures.items()} | stopped, time
                )
            commands[rows] = entries["command"]
            seen = {"state": senses.states[rows], "truth": world.truth[rows], "shadow": world.shadow[rows]}
            around = {"scene": self._scene, "others": world.others[rows] or None}
            self._logbooks[agent].add({**entries, **seen, **around, "t": time})
        world.apply(commands)

    def _end(self, crew: Crew, errors: Mapping[int, Exception | None], time: float) -> None:
        """End those of these rows that are the crew's, and still going. Their log is void from `time` on."""
        world, logbook, own = self._world, self._logbooks[crew.agent], range(crew.rows.start, crew.rows.stop)
        if rows := [row for row in errors if row in own and not world.ended[row]]:
            logbook.failed_at[np.array(rows) - own.start] = time
            logbook.flush()
            for row in rows:
                world.end(row)
                self._ended(row, errors[row])
        if world.ended[crew.rows].all():
            self._crews = [each for each in self._crews if each is not crew]
