import control as ct
import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

import dcopt
from dcopt.control import Plant, design
from dcopt.control.plant import closed_loop
from tests.engine.control.loops import quickly


def random_plant(seed, dt=0.0, measured=3):
    random = np.random.default_rng(seed)
    return Plant(
        random.normal(size=(3, 3)),
        random.normal(size=(3, 2)),
        np.eye(3)[:measured],
        B1=random.normal(size=(3, 2)),
        C1=np.eye(5, 3),
        D12=np.eye(5, 2, -3),
        dt=dt,
    )


def swept(plant, gain):
    A, B, C, D, discrete = closed_loop(plant, gain)
    points = (
        np.exp(1j * np.linspace(0, np.pi, 3000))
        if discrete
        else 1j * np.r_[0, np.geomspace(1e-3, 1e6, 3000)]
    )
    responses = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    return np.linalg.norm(responses, 2, axis=(1, 2)).max()


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_h2_state_feedback_is_the_riccati_solution(dt, polish):
    plant = random_plant(0, dt)
    X = (solve_discrete_are if dt else solve_continuous_are)(plant.A, plant.B, np.eye(3), np.eye(2))
    result = quickly(plant, "h2", polish=polish, starts=1)
    assert result.value == pytest.approx(np.sqrt(np.trace(plant.B1.T @ X @ plant.B1)), rel=1e-5)
    np.testing.assert_allclose(
        np.trace(plant.B1.T @ result.lyapunov[0] @ plant.B1), result.value**2, rtol=1e-4
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_hinf_state_feedback_is_the_convex_lmi(seed):
    p = random_plant(seed)
    Q, Y, level = cp.Variable((3, 3), PSD=True), cp.Variable((2, 3)), cp.Variable()
    flow, output = p.A @ Q + p.B @ Y, p.C1 @ Q + p.D12 @ Y
    lmi = cp.bmat(
        [
            [flow + flow.T, p.B1, output.T],
            [p.B1.T, -level * np.eye(2), p.D11.T],
            [output, p.D11, -level * np.eye(5)],
        ]
    )
    expected = cp.Problem(cp.Minimize(level), [lmi << 0]).solve(solver="CLARABEL")
    assert quickly(p, "hinf", starts=1).value == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("dt", [0.0, True])
def test_the_value_is_the_closed_loops_and_the_lyapunov_matrix_proves_it(dt):
    plant = random_plant(2, dt, measured=2)
    result = quickly(plant, "hinf", bounds=(-20, 20))
    assert 0.999 * result.value < swept(plant, result.gain) <= result.value
    (A, B, C, D, _), [P], level = (
        closed_loop(plant, result.gain),
        result.lyapunov,
        result.certified_value,
    )
    states, outputs = np.hstack([A, B]), np.hstack([C, D])
    change = (
        states.T @ P @ states - np.pad(P, (0, 2))
        if dt
        else (half := np.eye(5, 3) @ P @ states) + half.T
    )
    supply = outputs.T @ outputs / level - level * np.diag([0, 0, 0, 1, 1])
    assert np.linalg.eigvalsh(P)[0] > 0 > np.linalg.eigvalsh(change + supply)[-1]
    assert result.value <= level < 1.001 * result.value


def test_the_engine_alone_finds_a_scalar_optimum():
    # The norm of 1/(s − 1 − k) · [1, k] is √(1 + k²)/(−1 − k), which falls towards the bound.
    plant = Plant(1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])
    result = quickly(plant, "hinf", bounds=(-5, 5), start=-2, polish=False, starts=1)
    assert result.value == pytest.approx(np.sqrt(26) / 4, rel=1e-5)


def test_units_do_not_matter():
    p, x, u, y = (
        random_plant(2, measured=2),
        np.array([1e3, 1, 1e-2]),
        np.array([30, 1e-2]),
        np.array([1e-3, 5]),
    )
    other = Plant(
        p.A * x / x[:, None],
        p.B * u / x[:, None],
        p.C * x / y[:, None],
        B1=p.B1 / x[:, None],
        C1=p.C1 * x,
        D12=p.D12 * u,
    )
    first, second = quickly(p, "h2"), quickly(other, "h2")
    np.testing.assert_allclose(u[:, None] * second.gain / y, first.gain, rtol=1e-2, atol=1e-3)


def test_one_decentralised_controller_for_two_plants():
    plants = [Plant([[a, 0.3], [0.2, 1.0]], np.eye(2)) for a in (0.5, 2.0)]
    result = quickly(plants, "abscissa", pattern=np.eye(2), bounds=(-4, 4))
    np.testing.assert_allclose(result.gain, -4 * np.eye(2), atol=1e-3)
    assert result.gain[0, 1] == result.gain[1, 0] == 0 and len(result.lyapunov) == 2
    assert result.value == pytest.approx(-2.5 + np.sqrt(0.31), abs=1e-3)


def test_the_spectral_radius():
    result = quickly(Plant(2.0, 1.0, dt=1), "abscissa", bounds=(-1.75, 0))
    assert result.value == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("direct", [0.0, 0.5])
def test_a_double_integrator_needs_a_dynamic_controller(direct):
    system = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], direct)
    static = quickly(system)
    assert (
        static.gain is None
        and "best spectral abscissa" in static.message
        and static.abscissa == pytest.approx(0, abs=1e-6)
    )
    result = design(system, order=1)
    poles = ct.feedback(system, result.controller, sign=1).poles()
    assert (
        result.status == "feasible"
        and poles.real.max() == pytest.approx(result.value)
        and result.value < 0
    )


def test_h2_under_an_hinf_bound():
    plant = random_plant(0)
    free, robust = quickly(plant, "h2", starts=1), quickly(plant, "hinf", starts=1)
    bound = (swept(plant, free.gain) + robust.value) / 2
    mixed = quickly(plant, "h2", hinf_bound=bound, starts=2)
    assert (
        0.99 * bound < swept(plant, mixed.gain) <= bound
        and free.value < mixed.value < 1.2 * free.value
    )
    assert "H-infinity bound" in quickly(plant, "h2", hinf_bound=robust.value / 2, starts=1).message


def test_h2_cancels_feedthrough_where_it_can():
    plant = Plant(
        -1, 1, [[1], [1]], B1=1, C1=[[1], [0]], D11=[[0], [1]], D12=[[0], [1]], D21=[[2], [0]]
    )
    result = quickly(plant, "h2", starts=1)
    assert result.gain[0, 0] == pytest.approx(-0.5) and result.value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("plant", "objective", "cause"),
    [
        (Plant(np.diag([2.0, -1.0]), [0, 1]), "stabilize", "not stabilisable.* at 2"),
        (Plant(np.diag([3.0, -1.0]), [1, 1], [0, 1]), "stabilize", "not detectable.* at 3"),
        (Plant(-1, 1, B1=1, C1=1, D11=1), "h2", "feedthrough"),
    ],
)
def test_an_impossible_design_says_why(plant, objective, cause):
    result = design(plant, objective)
    assert result.status == "infeasible" and result.gain is None
    with pytest.raises(LookupError, match=cause):
        result.controller  # noqa: B018


def test_ctrl_c_keeps_the_best_controller():
    def interrupt(best):
        raise KeyboardInterrupt

    result = design(random_plant(0), "h2", callback=interrupt, workers=2)
    assert result.status == "interrupted" and result.gain is not None


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Plant(np.eye(2), np.ones((3, 1))), "B has 3 rows, but A implies 2"),
        (lambda: Plant([[np.nan]], 1), "NaN"),
        (lambda: design(Plant(1, 1), "hinf"), "B1 and C1"),
        (lambda: design(Plant(1, 1), "fast"), "choose one of"),
        (lambda: design(Plant(1, 1), pattern=np.eye(2)), "gain has"),
        (lambda: design(Plant(1, 1), bounds=(1, 0)), "exceeds"),
        (lambda: design([Plant(1, 1), Plant(1, 1, dt=1)]), "share"),
        (lambda: design("plant.json"), "StateSpace"),
    ],
)
def test_bad_requests(call, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        call()
