import itertools
import sys

import numpy as np
import pytest
import torch
from scipy import linalg

from tvbo.benchmarks import mooring_floater as floater
from tvbo.benchmarks import mooring_lines
from tvbo.benchmarks.mooring import DESIGN, STATES, mooring, simulate
from tvbo.benchmarks.mooring_lines import Lines
from tvbo.benchmarks.mooring_quadrature import true_probabilities

moorpy = pytest.importorskip("moorpy")

MIDDLE = {"extra_length": 0.75, "line_mass": 125.0, "fairlead": 0.5}
INPUTS = {"heading": 4.0, "surge_drag": 5e5, "pitch_drag": 5e10}
SEAS = [dict(zip(STATES, row, strict=True)) for row in zip(*STATES.values(), strict=True)]


def test_a_missing_moorpy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "moorpy.Catenary", None)
    with pytest.raises(ImportError, match=r"tvbo\[mooring\]"):
        mooring()


def test_the_original_oc4_mooring_has_its_known_pretension_and_periods(monkeypatch):
    monkeypatch.setattr(mooring_lines, "ANCHOR_RADIUS", 837.6)
    lines = Lines(835.5 - mooring_lines.NOMINAL_LENGTH, 113.35, fairlead=6 / 32)
    calm = lines.equilibrium(floater.steady_load(0), floater.restoring())
    assert calm.position == pytest.approx(0, abs=0.01)
    assert calm.tension == pytest.approx(1.1e6, rel=0.01)
    squares = linalg.eigvals(floater.restoring() + calm.stiffness, floater.inertia()).real
    periods = np.sort(2 * np.pi / np.sqrt(squares))
    assert periods == pytest.approx([17.5, 27, 27, 80, 110, 110], rel=0.07)


def test_loads_and_tensions_match_a_moorpy_system():
    lines, position = Lines(**MIDDLE), np.array([5, 1, -0.5, 0, 0.06, 0])
    system = moorpy.System(depth=mooring_lines.WATER_DEPTH)
    # MoorPy works the wet weight out from the mass and a displaced volume.
    area = (125 - lines.wet_weight / system.g) / system.rho
    chain = {"m": 125, "d_vol": np.sqrt(4 * area / np.pi), "w": lines.wet_weight}
    system.lineTypes["chain"] = {"name": "chain", "EA": lines.axial_stiffness, **chain}
    system.addBody(1, position)
    for line in range(3):
        system.addPoint(1, lines.anchors[line])
        system.addPoint(1, lines.fairleads[line])
        system.bodyList[0].attachPoint(2 * line + 2, lines.fairleads[line])
        system.addLine(lines.length, "chain", pointA=2 * line + 1, pointB=2 * line + 2)
    system.initialize()

    state = lines.at(position)
    assert state.load == pytest.approx(system.bodyList[0].getForces(lines_only=True), rel=1e-4)
    assert state.tension == pytest.approx([line.TB for line in system.lineList], rel=1e-5)


def test_the_linearization_matches_finite_differences():
    lines, position, step = Lines(**MIDDLE), np.array([5, 1, -0.5, 0, 0, 0]), 1e-5
    state = lines.at(position)
    for axis, shift in enumerate(step * np.eye(6)):
        after, before = lines.at(position + shift), lines.at(position - shift)
        stiffness = (before.load - after.load) / (2 * step)
        gradient = (after.tension - before.tension) / (2 * step)
        assert state.stiffness[:, axis] == pytest.approx(stiffness, rel=1e-4, abs=50)
        assert state.tension_gradient[:, axis] == pytest.approx(gradient, rel=1e-4, abs=1)


def test_a_free_floater_moves_with_the_water_in_very_long_waves(monkeypatch):
    omega = np.array([0.02, 0.03])
    monkeypatch.setattr(floater, "OMEGA", omega)
    monkeypatch.setattr(floater, "WAVE_NUMBER", omega**2 / 9.81)
    monkeypatch.setattr(floater, "_diffraction", floater._diffraction.__wrapped__)
    motion = floater.response(np.ones(2), 0.0, np.zeros((6, 6)), 1e5, 3e10)
    surge, heave = motion[0, [0, 2]]
    assert surge == pytest.approx(-1j, abs=0.02)
    assert heave == pytest.approx(1, abs=0.02)


def test_a_mirrored_sea_swaps_the_downwind_lines():
    left = simulate(**MIDDLE, **INPUTS, **SEAS[4])
    right = simulate(**MIDDLE, **INPUTS | {"heading": -4.0}, **SEAS[4])
    assert left["tension1_m0"] != pytest.approx(left["tension2_m0"], rel=0.01)
    assert left["tension1_m0"] == pytest.approx(right["tension2_m0"])
    assert left["surge_m0"] == pytest.approx(right["surge_m0"])


def test_every_corner_of_the_design_space_is_solved():
    for corner, sea in itertools.product(itertools.product(*DESIGN.values()), SEAS[::2]):
        outputs = simulate(*corner, **INPUTS, **sea)
        assert len(outputs) == 12
        assert all(0 < value < np.inf for value in outputs.values())


@pytest.mark.parametrize("name", [*MIDDLE, *INPUTS])
def test_outputs_carry_no_solver_noise(name):
    centre = MIDDLE | INPUTS | SEAS[6]
    runs = [simulate(**centre | {name: centre[name] * (1 + 1e-5 * i)}) for i in range(3)]
    logs = np.log([list(run.values()) for run in runs])
    assert np.abs(np.diff(logs, 2, axis=0)).max() < 1e-8


def test_each_line_is_damaged_by_its_own_tension():
    constraints = mooring().problem.constraints
    assert len(constraints) == 7
    for line in "123":
        moments = {f"tension{line}_m0": torch.tensor(2.0), f"tension{line}_m2": torch.tensor(8.0)}
        rate = constraints[f"fatigue{line}"].rate(**moments, intercept=torch.tensor(10.0))
        # 1/π cycles a second, with Rayleigh ranges of mean cube 4³ Γ(5/2).
        assert rate.item() == pytest.approx(64 * 0.75 * np.sqrt(np.pi) / np.pi / 10, rel=1e-5)


def test_surge_and_fatigue_are_both_active_at_the_reference():
    benchmark = mooring()
    design = benchmark.reference.design
    pf = true_probabilities(design)
    assert set(pf) == set(benchmark.problem.constraints)
    assert [pf.pop("surge"), pf.pop("fatigue3")] == pytest.approx([1e-4, 1e-4], rel=0.005)
    assert max(pf.values()) < 1e-10
    cost = benchmark.cost(design["extra_length"], design["line_mass"])
    assert cost == pytest.approx(benchmark.reference.cost, abs=0.01)
