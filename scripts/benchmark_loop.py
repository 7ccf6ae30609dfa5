"""Times the closed loop beside another checkout's: python scripts/benchmark_loop.py CHECKOUT [PART ...]

Each part is one program, written against the public API. It runs in both trees at the same time, on one
thread each, and counts CPU time, its workers' included. The quicker tree repeats it until the other is done,
so that both meet the same load on the machine.
"""

import argparse
import functools
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ENVIRONMENT = "saloc_torch.gym:Pursuit-v0"
Figures = dict[str, float]


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def sweep(duration: float, seeds: int) -> Figures:
    """paper and adaptive on adversarial, with the report"""
    from saloc_torch import compare

    started = cpu_seconds()
    study = compare(
        methods=["paper", "adaptive"], scenarios=["adversarial"], seeds=seeds, duration=duration, jobs=1
    )
    assert {row["status"] for row in study.results} == {"finished"}
    return {"s a run": (cpu_seconds() - started) / len(study.results)}


def run(duration: float, seeds: int) -> Figures:
    """one run of adaptive on adversarial, with its figure"""
    import saloc_torch

    saloc_torch.run(duration=0.1)
    started = cpu_seconds()
    saloc_torch.run(scenario="adversarial", duration=duration)
    return {"s": cpu_seconds() - started}


def reproduce(duration: float, seeds: int) -> Figures:
    """saloc reproduce, with its reports"""
    command = ["reproduce", "--duration", str(duration), "--seeds", str(seeds), "--jobs", "1"]
    subprocess.run([sys.executable, "-m", "saloc_torch", *command], check=True, capture_output=True)
    return {"s": cpu_seconds()}


def environment(duration: float, seeds: int) -> Figures:
    """a world's step on star, alone and as one of 256"""
    import gymnasium
    import numpy as np

    def timed(env: gymnasium.Env | gymnasium.vector.VectorEnv, worlds: int, steps: int) -> float:
        observation, started = env.reset(seed=0)[0], time.process_time()
        for _ in range(steps):
            x, y, z = (observation["target"] - 0.8 * observation["state"][..., 3:6]).T
            observation = env.step(np.array([-y, x, 0 * x, 0.15 + z]).T)[0]
        return 1e6 * (time.process_time() - started) / steps / worlds

    env = gymnasium.make(ENVIRONMENT, scenario="star")
    alone = {"µs alone": timed(env, 1, 1000), "µs alone, a later episode": timed(env, 1, 1000)}
    envs = gymnasium.make_vec(ENVIRONMENT, num_envs=256, scenario="star")
    return alone | {"µs in 256": timed(envs, 256, 20 if hasattr(envs, "envs") else 500)}


def tracker(duration: float, seeds: int) -> Figures:
    """a Tracker's step with adaptive"""
    import numpy as np

    from saloc_torch import Tracker

    follower, state, noise, took = (
        Tracker("adaptive"),
        [0, 1, 1, 0, 0, 0, 0, 0, 0],
        np.random.default_rng(0),
        [],
    )
    for now in np.arange(0, duration, 0.02).tolist():
        position, started = noise.normal([np.sin(now / 2), 1 + np.sin(now) / 2, 1], 0.002), time.thread_time()
        follower.observe(now, position)
        command = follower.command(now, state)
        took.append(1e3 * (time.thread_time() - started))
        state = follower.model.step(state, command, 0.02)
    median, slow = np.percentile(took, (50, 99))
    return {"ms, median": median, "ms, 99th percentile": slow, "their ratio": slow / median}


def memory(duration: float, seeds: int, command: str = "run") -> Figures:
    """the peak of saloc run with paper, and at ten times the duration"""
    flags = {"run": "--method paper", "compare": f"--methods paper --scenarios star --seeds {seeds} --jobs 1"}
    peaks = []
    for seconds in (duration, 10 * duration):
        arguments = ["-m", "saloc_torch", command, *flags[command].split(), "--duration", str(seconds)]
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        peaks.append(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
    return {"MiB": peaks[0], "MiB, ten times as long": peaks[1], "their ratio": peaks[1] / peaks[0]}


PARTS: dict[str, Callable[[float, int], Figures]] = {
    part.__name__: part for part in (sweep, run, reproduce, environment, tracker, memory)
}
PARTS["sweep-memory"] = functools.partial(memory, command="compare")
PARTS["sweep-memory"].__doc__ = "the same for the largest process of saloc compare"


def side_by_side(part: str, trees: list[Path], duration: float, seeds: int) -> None:
    print(f"{part}: {PARTS[part].__doc__}\n  {'':<28}{'other':>10}{'this':>10}{'ratio':>8}", flush=True)
    command = [
        sys.executable,
        str(Path(__file__).resolve()),
        "-",
        part,
        "--duration",
        str(duration),
        "--seeds",
        str(seeds),
    ]
    done = [threading.Event() for _ in trees]

    def measured(tree: Path, own: threading.Event) -> Figures:
        paths = os.pathsep.join(map(str, (tree, tree / "baselines")))
        environment, rounds = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}, []
        while not all(each.is_set() for each in done):
            with tempfile.TemporaryDirectory() as folder:
                try:
                    rounds.append(json.loads(subprocess.check_output(command, cwd=folder, env=environment)))
                finally:
                    own.set()
        return {name: statistics.mean(each[name] for each in rounds) for name in rounds[0]}

    with ThreadPoolExecutor(len(trees)) as threads:
        other, this = threads.map(measured, trees, done)
    for name in this:
        print(f"  {name:<28}{other[name]:10.2f}{this[name]:10.2f}{other[name] / this[name]:8.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="The other tree; or - to measure the installed package alone.")
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"Any of {', '.join(PARTS)}; by default all."
    )
    parser.add_argument("--duration", type=float, default=90, help="Seconds a run.")
    parser.add_argument("--seeds", type=int, default=8)
    given = parser.parse_intermixed_args()
    for name in given.parts or PARTS:
        if name not in PARTS:
            parser.error(f"unknown part {name!r}; known: {', '.join(PARTS)}")
        if given.checkout == "-":
            print(json.dumps(PARTS[name](given.duration, given.seeds)))
        else:
            both = [Path(given.checkout).resolve(), Path(__file__).resolve().parents[1]]
            side_by_side(name, both, given.duration, given.seeds)
