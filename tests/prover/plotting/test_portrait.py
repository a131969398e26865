import numpy as np
import pytest
from matplotlib import image

import dcopt
from dcopt_bc import Mode, System, prove
from tests.builders import ROOT, system

RED, GREEN = (0.85, 0.3, 0.24), (0.22, 0.66, 0.53)


@pytest.mark.parametrize(
    ("problem", "labels"),
    [
        ("barr-cert1", [("x1", "x2")]),
        ("lorenz", [("x1", "x2")]),
        ("raychaudhuri", [("x1", "x2")]),
        (ROOT / "examples/thermostat.toml", [("T", "dT/dt")] * 2),
        (system("x: 1, y: x", "x^2 + y^2 <= 1", "y >= 3"), [("x", "y")]),
    ],
    ids=["plane", "solid", "slice", "modes", "counterexample"],
)
def test_portraits_show_both_sets(tmp_path, problem, labels):
    figure = prove(problem).plot(tmp_path / "a.png")
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == labels
    pixels = image.imread(tmp_path / "a.png")[:-60, :, :3]
    assert all((np.abs(pixels - colour).max(axis=2) < 0.2).sum() > 20 for colour in (RED, GREEN))


def test_names_stay_text(tmp_path):
    modes = {
        name: Mode({"x": "-x"}, initial="x == 0", unsafe="x > 1") for name in (r"$\nosuch{$", "b")
    }
    result = prove(System(modes=modes, name=r"$\frac$"))
    assert result.plot(tmp_path / "a.svg").axes[0].get_title() == r"$\nosuch{$"
    with pytest.raises(dcopt.InputError, match=r"\.png"):
        result.plot(tmp_path / "a.doc")
