"""Times saloc-torch beside the paper's way, on one thread: python scripts/benchmark.py [PART ...]

Contenders take turns within one run, so that a ratio does not depend on what else the machine is doing.
"""

import argparse
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import psutil
import torch
from numpy_paper import LoopPaper

import saloc_torch
from saloc_torch.control.acados.mpc import AcadosMPC
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.run import Simulation
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.mixers.hedge import Hedge
from saloc_torch.predictors.rff.bank import RFF
from saloc_torch.predictors.rff.paper import PAPER_ETAS, PAPER_SIGMAS
from saloc_torch.simulation.plants import NominalPlant, at_rest
from saloc_torch.simulation.scenarios import Lemniscate

Step = Callable[[], object]
PATH = Lemniscate().path(np.arange(6283, dtype=float) * TICK) + np.random.default_rng(0).normal(
    0, 0.002, (6283, 3)
)


def in_turns(steps: dict[str, Step], rounds: int = 40, burst: int = 25) -> dict[str, Array]:
    """Each step's times in ms. The first round warms up, and is not counted."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _, (name, step), _ in itertools.product(range(rounds + 1), steps.items(), range(burst)):
        started = time.perf_counter()
        step()
        times[name].append(1e3 * (time.perf_counter() - started))
    return {name: np.array(values[burst:]) for name, values in times.items()}


def compare(steps: dict[str, Step], rounds: int = 40, burst: int = 25) -> None:
    """Print each step's median time, and its speed as a multiple of the first's."""
    medians = {name: np.median(values) for name, values in in_turns(steps, rounds, burst).items()}
    for name, median in medians.items():
        print(f"  {name:<44}{median:9.3f} ms {next(iter(medians.values())) / median:7.2f} ×")


def bank(size: int, native: bool = True) -> RFF:
    return RFF(PAPER_ETAS * (size // 4), PAPER_SIGMAS * (size // 4), native=native)


def pool(size: int, native: bool = True) -> Hedge:
    return Hedge([bank(size, native)], mix="draw", score="refit")


def stepping(model: Predictor | LoopPaper, streams: tuple[int, ...] = ()) -> Step:
    """Update, score and forecast, on the next position each time."""
    tensors = [position.expand(*streams, 3).contiguous() for position in torch.tensor(PATH[:1257]).float()]
    positions: Iterator = itertools.cycle(tensors if isinstance(model, Predictor) else PATH)
    return lambda: (model.update(next(positions)), model.predict())


def compiled_stepping(model: Predictor, fullgraph: bool = True) -> Step:
    """The same under torch.compile, once the stream has started."""
    positions = itertools.cycle([position.clone() for position in torch.tensor(PATH[:1257]).float()])
    model.update(next(positions))

    @torch.compile(fullgraph=fullgraph)
    def step(position: torch.Tensor) -> torch.Tensor:
        model.update(position)
        return model.predict()

    return lambda: step(next(positions))


def river_stepping() -> Step:
    """The same learners in river. Its sampler makes features for each input, so 2 each give 60 to 114."""
    from river import feature_extraction, linear_model, optim

    learners = [
        [
            (
                feature_extraction.RBFSampler(gamma=sigma**2 / 2, n_components=2, seed=j),
                [linear_model.LinearRegression(optim.SGD(eta / 50), intercept_lr=0) for _ in range(3)],
            )
            for j in range(10)
        ]
        for eta, sigma in zip(PAPER_ETAS, PAPER_SIGMAS, strict=True)
    ]
    ticks = itertools.count()

    def step() -> None:
        seen = PATH[next(ticks) :: 5][:20]
        for chain in learners:
            for j, (sampler, regressions) in enumerate(chain):
                features = sampler.transform_one(dict(enumerate(seen[-11 - j : -1].ravel().tolist())))
                for regression, velocity in zip(regressions, (seen[-1] - seen[-2]) / 0.1, strict=True):
                    regression.learn_one(features, velocity)
            for path in (seen[:10].ravel().tolist(), seen[10:].ravel().tolist()):
                for sampler, regressions in chain:
                    features = sampler.transform_one(dict(enumerate(path)))
                    path += [
                        x + 0.1 * r.predict_one(features) for x, r in zip(path[-3:], regressions, strict=True)
                    ]

    return step


def paper() -> None:
    """update + score + forecast, 4 predictors"""
    baseline = stepping(LoopPaper(bank(4)))
    ours, plain = (stepping(saloc_torch.make_predictor("paper", native=native)) for native in (True, False))
    inner = stepping(saloc_torch.make_predictor("paper"))

    def tuned() -> None:
        with torch.inference_mode():
            inner()

    steps = {"paper": ours, "paper, under torch.inference_mode()": tuned, "paper, native=False": plain}
    compare({"NumPy loop": baseline} | steps, rounds=120)
    compare({"NumPy loop": baseline, "river": river_stepping()}, rounds=10, burst=5)


def graphs() -> None:
    """the torch path, eager and compiled"""
    baseline = {"NumPy loop": stepping(LoopPaper(bank(4)))}
    paper = functools.partial(saloc_torch.make_predictor, "paper", native=False)
    compare(baseline | {"paper, eager": stepping(paper()), "paper, compiled": compiled_stepping(paper())})


def broken_graphs() -> None:
    """methods that compile only in pieces"""
    for name, options in (("mlp", {}), ("adaptive", {"native": False})):
        torch.compiler.reset()
        make = functools.partial(saloc_torch.make_predictor, name, **options)
        compare({f"{name}, eager": stepping(make()), f"{name}, compiled": compiled_stepping(make(), False)})


def kernels() -> None:
    """adaptive without each of its C kernels"""
    steps = {"with all": stepping(saloc_torch.make_predictor())}
    for part in (
        "OutlierGate",
        "ScaledIMM",
        "WienerBank",
        "MotionFeatures",
        "RidgeBank",
        "Recall",
        "NoRegret",
        "ConformalRadius",
    ):
        model = saloc_torch.make_predictor()
        (module,) = (
            each
            for each in model.modules()
            if type(each).__name__ == part and (part != "OutlierGate" or each is model.outlier_gate)
        )
        vars(module)["native"] = False
        steps[f"{part} in torch"] = stepping(model)
    compare(steps | {"all in torch": stepping(saloc_torch.make_predictor(native=False))}, rounds=24)


def experts() -> None:
    """many predictors"""
    steps = {"NumPy loop, 64": stepping(LoopPaper(bank(64))), "64": stepping(pool(64))}
    compare(steps | {"64, native=False": stepping(pool(64, native=False))}, rounds=10, burst=10)
    pools = {size: pool(size) for size in (64, 256, 1024)}
    for size, times in in_turns({str(size): stepping(model) for size, model in pools.items()}, 8).items():
        model = pools[int(size)]
        held = sum(tensor.nbytes for tensor in (*model.parameters(), *model.buffers())) / 2**20
        print(f"  {size:<44}{np.median(times):9.3f} ms, {times.max():.1f} at most, {held:.0f} MiB")


def streams() -> None:
    """256 independent streams, one tick each"""
    singles = [stepping(pool(4)) for _ in range(256)]
    compare({"in turn": lambda: [step() for step in singles], "one batch": stepping(pool(4), (256,))}, 8, 5)


def mpc() -> None:
    """an MPC step from Python"""
    solver, drone = AcadosMPC(), NominalPlant(at_rest(PATH[0]), saloc_torch.DroneModel())
    whole, inside = [], []
    for tick in range(3000):
        reference = Lemniscate().reference(tick * TICK + 0.1 * np.arange(11), PATH[0], PATH[0])
        started = time.perf_counter()
        command = solver.command(drone.state(), reference)
        whole.append(time.perf_counter() - started)
        inside.append(solver.solve_time())
        drone.apply(command)
    print(f"  {1e3 * np.median(whole):.3f} ms, {np.median(whole) / np.median(inside):.2f} × acados' own time")


def control() -> None:
    """a Tracker's step with adaptive: observe and command"""
    tracker, ticks = saloc_torch.Tracker("adaptive"), itertools.count()
    drone = NominalPlant(at_rest(PATH[0]), saloc_torch.DroneModel())

    def step() -> None:
        tick = next(ticks)
        tracker.observe(tick * TICK, PATH[tick])
        drone.apply(tracker.command(tick * TICK, drone.state()))

    baseline, ours = in_turns({"baseline": stepping(LoopPaper(bank(4))), "ours": step}, rounds=120).values()
    median, slow, slowest = np.percentile(ours, (50, 99, 100))
    print(f"  median {median:.2f} ms, {median / np.median(baseline):.2f} × the NumPy loop for 4 predictors")
    print(f"  99th percentile {slow:.2f} ms, maximum {slowest:.2f} ms")


def methods() -> None:
    """update + forecast of each method"""
    names = (
        "hold",
        "kalman-ca",
        "imm",
        "rff",
        "paper",
        "rff-mpc-0.1",
        "plot-0.9",
        "mlp",
        "gru",
        "modl",
        "adaptive",
        "pretrained",
    )
    for name, times in in_turns(
        {name: stepping(saloc_torch.make_predictor(name)) for name in names}, 32
    ).items():
        print(f"  {name:<44}{np.median(times):9.3f} ms; {times.mean():.3f} on average")


def simulation() -> None:
    """a 90 s simulation with regret, logging and the figure"""
    for method in ("paper", "adaptive"):
        with tempfile.TemporaryDirectory() as folder:
            prepared = Simulation(RunSettings(method=method, out=Path(folder)))
            started = time.perf_counter()
            prepared.run()
            print(f"  {method:<44}{90 / (time.perf_counter() - started):9.1f} × real time")


def memory() -> None:
    """the process's memory while a Tracker with adaptive records an hour"""
    drone = NominalPlant(at_rest(PATH[0]), saloc_torch.DroneModel())
    with tempfile.TemporaryDirectory() as folder, saloc_torch.Tracker(out=folder) as tracker:
        for tick in range(round(3600 / TICK) + 1):
            tracker.observe(tick * TICK, PATH[tick % len(PATH)])
            drone.apply(tracker.command(tick * TICK, drone.state()))
            if (now := round(tick * TICK, 6)) in (90, 900, 3600):
                print(f"  at {now:4.0f} s: {psutil.Process().memory_info().rss / 2**20:.1f} MiB", flush=True)


def startup() -> None:
    """saloc --help"""
    started = time.perf_counter()
    command = [sys.executable, "-X", "importtime", "-m", "saloc_torch", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = any(line.endswith(" torch") for line in imports.splitlines())
    print(f"  {time.perf_counter() - started:.2f} s; torch is {'' if loaded else 'not '}imported")


def gradient() -> None:
    """the differentiable MPC, forward and backward at batch 256"""
    subprocess.run([sys.executable, Path(__file__).with_name("benchmark_mpc.py")], check=True)


if __name__ == "__main__":
    every = (
        paper,
        graphs,
        broken_graphs,
        kernels,
        experts,
        streams,
        mpc,
        control,
        methods,
        simulation,
        memory,
        startup,
        gradient,
    )
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"Any of {', '.join(parts)}; by default all."
    )
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; known: {', '.join(parts)}")
    for part_name in chosen:
        print(f"{part_name}: {parts[part_name].__doc__}", flush=True)
        parts[part_name]()
