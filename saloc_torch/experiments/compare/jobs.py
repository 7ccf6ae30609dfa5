"""One run of a comparison."""

import hashlib
import json
import traceback
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from saloc_torch.experiments.compare.shared_world import forget_worlds, share_world
from saloc_torch.experiments.parcels import Files
from saloc_torch.experiments.run import Simulation
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.forecasting.forecasters import Forecaster
from saloc_torch.methods.recipes import Recipe, resolve_vehicle
from saloc_torch.report.run_folder import RUN_FORMAT, SUMMARY_FILE, UNFINISHED


@dataclass(frozen=True)
class Job:
    settings: RunSettings
    chosen: tuple[Recipe, Recipe]
    """The method and the scenario."""
    method: str
    scenario: str
    folder: Path
    """Where the result goes, on the machine that asked for it."""
    world: Hashable = None
    """The same for all runs whose target flies the same way; None if it reacts."""

    @property
    def recipes(self) -> tuple[Recipe, ...]:
        """With any other vehicle than the drone as an object, so that its code travels with the job."""
        return (
            *self.chosen,
            *([] if self.settings.mpc.is_drone else [resolve_vehicle(self.settings.mpc.vehicle)]),
        )

    def fingerprint(self, digest: Callable[[Recipe], bytes]) -> str:
        """Differs between two jobs whose settings, input files or objects differ."""
        changed = self.settings.model_dump_json(exclude_defaults=True).encode()
        if vehicle := self.settings.mpc.vehicle:
            facts = vehicle.equations, vehicle.parameter_values, vehicle.states, vehicle.commands
            changed += repr((*facts, vehicle.command_bounds, vehicle.nonholonomic)).encode()
        return hashlib.sha256(b"".join((changed, *map(digest, self.chosen)))).hexdigest()[:16]

    def simulation(
        self, recipes: Sequence[Recipe], out: Path, forecaster: Forecaster | None = None
    ) -> Simulation:
        method, scenario, *_ = recipes
        simulation = Simulation(self.settings.model_copy(update={"out": out}), (method, scenario), forecaster)
        if self.world:
            share_world(simulation, self.world)
        return simulation

    def perform(self, recipes: Sequence[Recipe], scratch: Path) -> Files:
        """The files of its run folder, whether or not it failed."""
        failed: Files = {}
        try:
            self.simulation(recipes, scratch).run(draw=False)
        except Exception as error:
            forget_worlds()
            failed = self.failed(f"{type(error).__name__}: {error}")
            failed["error.txt"] = traceback.format_exc().encode()
        files = failed | files_in(scratch)
        # A run that could not write leaves the summary with which it began.
        return files | failed if json.loads(files[SUMMARY_FILE])["status"] == UNFINISHED else files

    def failed(self, reason: str) -> Files:
        """The files of a run that failed before it could write its own."""
        return {
            SUMMARY_FILE: json.dumps({"format": RUN_FORMAT, "status": "failed", "reason": reason}).encode()
        }


def files_in(folder: Path) -> Files:
    return {file.name: file.read_bytes() for file in folder.glob("*")}
