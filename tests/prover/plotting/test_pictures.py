import numpy as np
import pytest
from matplotlib import image

import dcopt
from dcopt_bc import Mode, System, Transition, prove
from dcopt_bc.api.system import automaton_of
from dcopt_bc.geometry.sampling import spread_over
from dcopt_bc.geometry.scales import overall_frame
from dcopt_bc.plotting.surfaces import quadrilaterals
from tests.builders import ROOT, system

RED, GREEN = (0.85, 0.3, 0.24), (0.22, 0.66, 0.53)
THERMOSTAT = ROOT / "examples/thermostat.toml"
RISING = system("x: 1, y: x", "x^2 + y^2 <= 1", "y >= 3")
SHRINKING = System(update={"x": "x/2"}, initial="x^2 <= 1", unsafe="x >= 2")


@pytest.mark.parametrize(
    ("problem", "kind", "labels"),
    [
        ("barr-cert1", "auto", [("x1", "x2")]),
        ("lorenz", "auto", [("x1", "x2"), ("x1", "x3")]),
        ("raychaudhuri", "phase", [("x1", "x2")]),
        (THERMOSTAT, "auto", [("time", "T")]),
        (THERMOSTAT, "phase", [("T", "dT/dt")] * 2),
        (RISING, "auto", [("x", "y"), ("", "y"), ("time", "x")]),
        (SHRINKING, "auto", [("step", "x")]),
        (SHRINKING, "phase", [("x", "change of x")]),
    ],
)
def test_pictures_show_both_sets(tmp_path, problem, kind, labels):
    figure = prove(problem).plot(tmp_path / "a.png", kind=kind)
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == labels
    pixels = image.imread(tmp_path / "a.png")[:-60, :, :3]
    assert all((np.abs(pixels - colour).max(axis=2) < 0.2).sum() > 20 for colour in (RED, GREEN))


def test_runs_against_time_follow_the_closed_form_up_to_the_horizon(tmp_path):
    decay = system("x: -x", "1 <= x <= 2", "x <= 0.1", horizon=2)
    [axes] = prove(decay).plot(tmp_path / "a.png").axes
    runs = [line.get_data() for line in axes.lines if len(line.get_xdata()) > 2]
    starts = [values[0] for _, values in runs]
    assert (min(starts), max(starts), axes.get_xlim()[1]) == pytest.approx((1, 2, 2), abs=1e-3)
    for times, values in runs:
        assert values == pytest.approx(values[0] * np.exp(-times), rel=1e-4)


def test_a_counterexample_jumps_and_ends_when_the_checker_says(tmp_path):
    air = Mode({"h": "v", "v": "-2"}, initial="h == 1 and v == 0", unsafe="h > 2", domain="h >= 0")
    bounce = Transition("air", "air", "h == 0 and v < 0", {"v": "-1.5*v"})
    result = prove(System(modes={"air": air}, transitions=[bounce]))
    height = result.plot(tmp_path / "a.png", kind="time").axes[0]
    falling, rising = [line.get_data() for line in height.lines if len(line.get_xdata()) > 2][:2]
    assert falling[1] == pytest.approx(1 - falling[0] ** 2, abs=1e-9) and falling[0][
        -1
    ] == pytest.approx(1)
    assert rising[0][-1] == result.counterexample.time and rising[1][-1] > 2


def test_starts_cover_the_corners_and_the_inside():
    problem = automaton_of(system("x: y, y: x", "0 <= x <= 1 and 5 <= y <= 500", "x >= 9"))
    frame = overall_frame(problem)
    points = frame.x_at(spread_over(problem.modes[0].initial, frame, np.random.default_rng(0), 12))
    shares = (points - [0, 5]) / [1, 495]
    assert {(0, 0), (0, 1), (1, 0), (1, 1)} <= set(map(tuple, shares.round(4)))
    assert np.abs(shares - 0.5).max(axis=1).min() < 0.3


def test_the_surface_of_a_ball_has_its_radius_and_its_area():
    points = np.stack(np.meshgrid(*[np.linspace(-1.5, 1.5, 40)] * 3, indexing="ij"), axis=-1)
    faces = quadrilaterals(points, 1 - np.square(points).sum(axis=-1))
    normals = np.cross(faces[:, 2] - faces[:, 0], faces[:, 3] - faces[:, 1])
    assert np.linalg.norm(faces, axis=-1) == pytest.approx(1, abs=0.01)
    assert np.linalg.norm(normals, axis=1).sum() / 2 == pytest.approx(4 * np.pi, rel=0.02)


@pytest.mark.parametrize("kind", ["phase", "time"])
def test_names_stay_text(tmp_path, kind):
    modes = {
        name: Mode({"x": "-x"}, initial="x == 0", unsafe="x > 1") for name in (r"$\nosuch{$", "b")
    }
    prove(System(modes=modes, name=r"$\frac$")).plot(tmp_path / "a.svg", kind=kind)
    assert r"$\nosuch{$" in (tmp_path / "a.svg").read_text()


def test_an_unknown_format_or_kind_is_refused(tmp_path):
    with pytest.raises(dcopt.InputError, match=r"\.png"):
        prove(SHRINKING).plot(tmp_path / "a.doc")
    with pytest.raises(dcopt.InputError, match="phase, time"):
        prove(SHRINKING).plot(tmp_path / "a.png", kind="pie")
