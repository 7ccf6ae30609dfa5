import json
import math
import os
import re
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import casadi
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from saloc_torch import AcadosMPC, DroneModel, MPCProblem, SalocError
from saloc_torch.control.acados import cache, install
from saloc_torch.control.acados.generate import Structure
from saloc_torch.control.vehicles.crazyflie import rk4

HOVER = np.array([0, 0, 0, 0.028 * 9.81])


def random_problem(seed, distance):
    random = np.random.default_rng(seed)
    velocity = random.normal(0, 0.5, 3)
    positions = random.normal(0, distance, 3) + 0.1 * np.arange(11)[:, None] * velocity
    return random.normal(0, [0.1] * 3 + [0.3] * 3 + [0.1] * 3), np.hstack(
        (positions, np.tile(velocity, (11, 1)))
    )


def ipopt_command(state, reference):
    """The problem of docs/method.md, stated afresh."""

    def slope(x, u):
        c, s = casadi.cos(x[6:]), casadi.sin(x[6:])
        up = casadi.vertcat(c[0] * s[1] * c[2] + s[0] * s[2], c[0] * s[1] * s[2] - s[0] * c[2], c[0] * c[1])
        return casadi.vertcat(x[3:6], up * u[3] / 0.028 - casadi.DM([0, 0, 9.81]), (u[:3] - x[6:]) / 0.08)

    commands, x, cost = casadi.SX.sym("u", 4, 10), casadi.SX(state), 0
    q = casadi.DM([20, 20, 20, 5, 5, 25])
    for k in range(10):
        u = commands[:, k]
        cost += 0.1 * (casadi.dot(q, (x[:6] - reference[k]) ** 2) + 100 * casadi.sumsqr(u - HOVER))
        k1 = slope(x, u)
        k2 = slope(x + 0.05 * k1, u)
        k3 = slope(x + 0.05 * k2, u)
        x = x + 0.1 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + 0.1 * k3, u))
    cost += casadi.dot(q, (x[:6] - reference[10]) ** 2)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    solver = casadi.nlpsol("check", "ipopt", {"x": casadi.vec(commands), "f": cost}, options)
    tilt = math.radians(15)
    low, high = [-tilt, -tilt, -math.pi, 0] * 10, [tilt, tilt, math.pi, 0.4776] * 10
    return np.ravel(solver(x0=np.tile(HOVER, 10), lbx=low, ubx=high)["x"])[:4]


@pytest.mark.parametrize(
    ("seed", "distance", "saturated"), [(0, 0.1, False), (1, 0.2, False), (2, 0.6, True), (3, 1, True)]
)
def test_converged_acados_equals_ipopt(seed, distance, saturated):
    state, reference = random_problem(seed, distance)
    mpc = AcadosMPC()
    for _ in range(300):
        command = mpc.command(state, reference)
    np.testing.assert_allclose(command, ipopt_command(state, reference), atol=1e-5)
    assert (np.abs(command[:2]).max() > math.radians(15) - 1e-5) == saturated


def test_model_equals_rigid_body_motion_integrated_by_scipy():
    model, command = DroneModel(drag=0.3, push=(0.1, -0.2, 0.3)), np.array([0.2, -0.1, 0.5, 0.3])

    def slope(_, x):
        thrust = Rotation.from_euler("xyz", x[6:]).apply([0, 0, command[3] / model.mass])
        return [
            *x[3:6],
            *(thrust - [0, 0, 9.81] - 0.3 * x[3:6] + model.push),
            *((command[:3] - x[6:]) / 0.08),
        ]

    start = state = random_problem(0, 1)[0]
    for _ in range(25):
        state = rk4(state, command, model.parameters, 0.02)
    np.testing.assert_allclose(
        state, solve_ivp(slope, (0, 0.5), start, rtol=1e-10, atol=1e-12).y[:, -1], atol=1e-5
    )


@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e150])
def test_after_a_failure_it_hovers_counts_and_recovers(poison):
    state, reference = random_problem(0, 0.3)
    mpc = AcadosMPC()
    first = mpc.command(state, reference)
    np.testing.assert_allclose(mpc.command(state + poison, reference), HOVER)
    assert mpc.failures == 1
    np.testing.assert_array_equal(mpc.command(state, reference), first)


def test_a_new_model_takes_effect():
    mpc = AcadosMPC()
    mpc.set_model(DroneModel(mass=0.035))
    assert mpc.command(np.zeros(9), np.zeros((11, 6)))[3] == pytest.approx(0.035 * 9.81, abs=1e-6)


SOLVE = """
import json, numpy as np
from saloc_torch import AcadosMPC
mpc = AcadosMPC()
commands = [mpc.command(np.full(9, 0.1), np.ones((11, 6))).tolist() for _ in range(3)]
print(json.dumps([type(mpc._mpc.solver).__name__, commands, mpc.plan().tolist()]))
"""


def start_solving(folder, **variables):
    environment = os.environ | {"SALOC_CACHE_DIR": str(folder / "l'été cache")} | variables
    return subprocess.Popen(
        [sys.executable, "-c", SOLVE], cwd=folder, env=environment, stdout=subprocess.PIPE
    )


def answer(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return json.loads(output)


@pytest.mark.slow
def test_processes_share_one_build_and_a_damaged_one_mends_itself(tmp_path):
    first, *others = [answer(process) for process in [start_solving(tmp_path) for _ in range(3)]]
    assert others == [first, first]
    (root,) = tmp_path.iterdir()
    (folder,) = (path for path in root.iterdir() if path.is_dir())
    library = cache.solver_library(folder)
    library.write_bytes(library.read_bytes()[:1000])
    assert answer(start_solving(tmp_path)) == first


@pytest.mark.skipif(
    not install.find_acados().from_wheel, reason="stands the wheel in for a build of one's own"
)
@pytest.mark.slow
def test_a_users_own_acados_template_gives_what_the_direct_calls_give(tmp_path):
    wheel = install.find_acados()
    (tmp_path / "acados_template").symlink_to(wheel.template)
    variables = {
        "PYTHONPATH": os.pathsep.join((str(tmp_path), *sys.path)),
        "ACADOS_SOURCE_DIR": str(wheel.root),
        "ACADOS_PYTHON_INTERFACE_PATH": str(wheel.template),
        "TERA_PATH": str(wheel.root / "bin" / "t_renderer"),
        "LD_LIBRARY_PATH": "",
    }
    binding, commands, plan = answer(start_solving(tmp_path, **variables))
    assert binding == "TemplateBinding"
    mpc = AcadosMPC()
    np.testing.assert_allclose(
        commands, [mpc.command(np.full(9, 0.1), np.ones((11, 6))) for _ in range(3)], atol=1e-12
    )
    np.testing.assert_allclose(plan, mpc.plan(), atol=1e-12)


def test_problems_that_share_a_compiled_solver_keep_their_own_bounds():
    state, reference = random_problem(2, 3)
    tight, usual = AcadosMPC(MPCProblem(max_tilt=0.1)), AcadosMPC()
    assert tight._mpc.solver.folder == usual._mpc.solver.folder
    assert np.abs(tight.command(state, reference)[:2]).max() == pytest.approx(0.1, abs=1e-5)
    assert np.abs(usual.command(state, reference)[:2]).max() > 0.2


def test_an_acados_of_ones_own_whose_libraries_do_not_load_is_told_why(tmp_path, monkeypatch):
    monkeypatch.setenv("ACADOS_SOURCE_DIR", str(tmp_path))
    own = install.Install(tmp_path / "acados_template", from_wheel=False)
    with pytest.raises(SalocError, match=r"no library in .*ACADOS_SOURCE_DIR"):
        install.load_libraries(own)
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "libacados.so").write_text("no library")
    with pytest.raises(SalocError, match=r"Cannot load .*libacados.so: .*too short"):
        install.load_libraries(own)


def test_the_documented_install_for_an_acados_of_ones_own_leaves_out_only_acados_and_casadi(capsys):
    page = (Path(__file__).parents[2] / "docs" / "getting-started.md").read_text("utf-8")
    exec(re.search(r'python -c "(.*)" > others.txt', page)[1], {})
    left_out = set(requires("saloc-torch")) - set(capsys.readouterr().out.splitlines())
    assert sorted(re.match(r"[\w-]+", each)[0] for each in left_out) == ["casadi", install.WHEEL]


def test_a_failed_build_names_its_cause(tmp_path, monkeypatch):
    (tmp_path / "acados_template").mkdir()
    (tmp_path / "acados_template" / "__init__.py").write_text("import a_missing_package")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SALOC_CACHE_DIR", str(tmp_path / "cache"))
    with pytest.raises(SalocError, match=r"No module named 'a_missing_package'.*build.log"):
        cache.solver_folder(Structure.of(MPCProblem()), install.find_acados())


def test_what_is_missing_is_named_with_the_way_round_it(tmp_path, monkeypatch):
    monkeypatch.setenv("SALOC_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(SalocError, match=r"no-such-compiler.*--solver torch"):
        AcadosMPC()
    monkeypatch.setattr(install.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SalocError, match=r"not installed.*--solver torch"):
        AcadosMPC()
