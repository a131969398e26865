import control as ct
import numpy as np
import pytest

import dcopt
from dcopt.control import PI, Plant, design
from tests.engine.control.loops import closed, mixed_sensitivity, plant_of, quickly, s


def test_a_search_shows_the_objective_and_the_bound_meeting(tmp_path):
    x, y = dcopt.Variable(bounds=(0, 3)), dcopt.Variable(bounds=(0, 3))
    problem = dcopt.Problem(dcopt.Maximize(x + y + 10), [x * y <= 1, x * x + y * y * 0.5 <= 6])
    result = problem.solve(search=dcopt.GlobalMinimizer())
    [axes] = result.plot(path := tmp_path / "search.svg").axes
    objective, bound = (line for line in axes.lines if not line.get_label().startswith("_"))
    assert objective.get_ydata()[-1] == result.objective and bound.get_ydata()[-1] == result.bound
    assert (np.diff(objective.get_ydata()) >= 0).all() and min(
        bound.get_ydata()
    ) >= result.objective
    assert (np.diff(bound.get_xdata()) >= 0).all() and b"<svg" in path.read_bytes()


def test_a_local_solve_shows_its_starts_too(tmp_path):
    x, y = dcopt.Variable(bounds=(0, 3)), dcopt.Variable(bounds=(0, 3))
    result = dcopt.Problem(dcopt.Maximize(x + 2 * y), [x * y <= 1]).solve()
    shown = result.plot(tmp_path / "solve.png").axes[0].lines[0].get_ydata()
    assert (np.diff(shown) >= 0).all() and shown[0] < result.history[0].objective <= shown[-1]


def test_a_result_without_a_point_is_drawn_too(tmp_path):
    x = dcopt.Variable()
    result = dcopt.Problem(None, [x >= 1, x <= 0]).solve()
    assert result.plot(tmp_path / "none.png").axes[0].get_title() == "infeasible"
    with pytest.raises(dcopt.InputError, match=r"\.docx"):
        result.plot(tmp_path / "none.docx")


@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_a_design_shows_the_loop_that_python_control_closes(tmp_path, dt):
    system = mixed_sensitivity(1 / (s + 1) ** 2, (s / 2 + 1) / (s + 0.3))
    system = system.sample(dt) if dt else system
    result = quickly(plant_of(system), "hinf", structure=PI(), min_decay=0.1, starts=2)
    (steps, gains, poles), loop = result.plot(tmp_path / "loop.png").axes, closed(system, result)
    times, shown = steps.lines[0].get_data()
    truth = ct.step_response(loop, np.arange(0, times[-1] + 0.2, dt or 0.005))
    np.testing.assert_allclose(shown, np.interp(times, truth.time, truth.outputs[0, 0]), atol=1e-3)
    assert max(gains.lines[0].get_ydata()) == pytest.approx(result.value, rel=1e-2)
    np.testing.assert_allclose(
        np.sort(poles.lines[0].get_xdata()), np.sort(loop.poles().real), 1e-5
    )


def test_a_plant_without_w_and_z_is_disturbed_at_its_input(tmp_path):
    result = quickly([Plant(1, 1), Plant(2, 1)], "abscissa", bounds=(-4, 0), starts=1)
    ends = [line.get_ydata()[-1] for line in result.plot(tmp_path / "loop.png").axes[0].lines]
    assert ends == pytest.approx([1 / 3, 1 / 2], rel=0.01)
    with pytest.raises(LookupError, match="no controller"):
        design(Plant(np.eye(2), [1, 0])).plot()
