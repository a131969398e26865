import json
import os
import shutil
import signal
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcopt
from dcopt.backends.clarabel import ClarabelSolver
from tests.builders import SAMPLES, brute_force, hyperbola, pencil

GLOBAL = dcopt.GlobalMinimizer()


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_random_pencils_against_brute_force(seed):
    problem, x, y, top = pencil(seed)
    result, known = problem.solve(search=GLOBAL), brute_force(top)
    assert result.status == "optimal" and result.gap <= 1e-3
    assert top(np.r_[result[x], result[y]]) <= result.objective + 2e-7
    assert result.bound <= known + 1e-7 and result.objective <= known + 1e-3 * abs(known)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e6])
def test_the_gap_is_relative_in_any_units(unit):
    _, x, y = hyperbola()
    result = dcopt.Problem(dcopt.Maximize(unit * (x + 2 * y)), [x * y <= 1]).solve(
        search=GLOBAL, start={x: 3, y: 0}
    )
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(unit * 19 / 3, rel=1e-3, abs=0),
    )
    assert result.bound >= unit * 19 / 3 * (1 - 1e-7)


def test_infeasibility_is_shown():
    x, y = dcopt.Variable(bounds=(-1, 1)), dcopt.Variable(bounds=(-1, 1))
    assert (
        dcopt.Problem(dcopt.Minimize(x), [x * y >= 0.3, x + y == 0]).solve(search=GLOBAL).status
        == "infeasible"
    )


def test_bounds_come_from_the_linear_constraints_or_are_asked_for():
    v, y = dcopt.Variable(2, name="v"), dcopt.Variable(name="loose")
    bounded = dcopt.Problem(dcopt.Maximize(v[0] * v[1]), [dcopt.norm(v) <= 2])
    assert bounded.solve(search=GLOBAL).objective == pytest.approx(2, rel=1e-3)
    with pytest.raises(dcopt.InputError, match="bounds on loose:"):
        dcopt.Problem(dcopt.Minimize(v[0]), [dcopt.norm(v) <= 2, y * y >= 1]).solve(search=GLOBAL)


@dataclass(frozen=True)
class Unreliable(dcopt.ConvexSubproblemSolver):
    """Wrong on about a third of the programs."""

    def solve(self, program, time_limit=None):
        answer, dice = ClarabelSolver().solve(program), hash(program.b.sum()) % 9
        faults = [
            {"status": dcopt.ConicStatus.INFEASIBLE},
            {"y": 1.5 * answer.y},
            {"x": None, "y": None},
        ]
        return replace(answer, **faults[dice]) if dice < 3 else answer


@pytest.mark.parametrize("seed", range(3))
def test_solver_errors_never_prune_the_optimum(seed):
    problem, _, _, top = pencil(seed)
    result = problem.solve(search=dcopt.GlobalMinimizer(node_limit=25), backend=Unreliable())
    assert result.status in ("optimal", "node_limit")
    assert result.bound is None or result.bound <= brute_force(top) + 1e-7


@dataclass(frozen=True, kw_only=True)
class Plain(dcopt.BranchAndBound):
    """No tightening and no DC steps, so that it needs many nodes."""

    def explore(self, context, node):
        if node.relaxed is not None:
            context.offer(context.complete(node.relaxed))


@dataclass(frozen=True, kw_only=True)
class DepthFirst(Plain):
    def priority(self, node):
        return -node.depth

    def branch(self, context, node):
        index = context.product_variables
        return node.bisect(index[np.argmax((node.upper - node.lower)[index])])


@pytest.fixture(scope="module")
def hard():
    problem = pencil(3, order=5, count=2)[0]
    reference = problem.solve(search=Plain(gap=1e-4))
    assert reference.status == "optimal" and reference.iterations > 20
    return problem, pytest.approx(reference.objective, rel=2e-4)


def test_subclasses_choose_their_own_branching_and_order(hard):
    assert hard[0].solve(search=DepthFirst(gap=1e-4)).objective == hard[1]


def interrupt(iterate):
    if iterate.iteration >= 5:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("limit", "options", "status"),
    [
        (5, {}, "node_limit"),
        (5, {"workers": 2}, "node_limit"),
        (None, {"callback": interrupt}, "interrupted"),
        (None, {"callback": lambda iterate: iterate.iteration >= 5}, "stopped"),
    ],
)
def test_a_stopped_search_resumes_from_its_checkpoint(hard, tmp_path, limit, options, status):
    search = Plain(gap=1e-4, checkpoint=tmp_path / "search.json")
    first = hard[0].solve(search=replace(search, node_limit=limit), **options)
    assert (first.status, first.iterations) == (status, 5) and first.bound < first.objective
    resumed = hard[0].solve(search=search)
    assert (resumed.status, resumed.objective) == (
        "optimal",
        hard[1],
    ) and resumed.bound >= first.bound


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path = shutil.copy(SAMPLES / "checkpoint-v1.json", tmp_path)
    result = dcopt.solve(
        dcopt.read_bmi(SAMPLES / "bmi-v1.json"), search=dcopt.GlobalMinimizer(checkpoint=path)
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(-19 / 3, rel=1e-3))


def test_a_wrong_or_damaged_checkpoint_is_refused_and_kept(hard, tmp_path):
    search = Plain(node_limit=3, checkpoint=tmp_path / "search.json")
    hard[0].solve(search=search)
    text = search.checkpoint.read_text()
    with pytest.raises(dcopt.InputError, match="another problem"):
        pencil(4, order=5)[0].solve(search=search)
    assert search.checkpoint.read_text() == text
    search.checkpoint.write_text(json.dumps(json.loads(text) | {"nodes": []}))
    with pytest.raises(dcopt.InputError, match="damaged"):
        hard[0].solve(search=search)


def test_a_lost_process_loses_no_node(hard):
    with ProcessPoolExecutor(2) as pool:
        worker = pool.submit(os.getpid).result()
        killed = []

        def kill(iterate):
            if iterate.iteration >= 3 and not killed:
                killed.append(os.kill(worker, signal.SIGKILL))

        result = hard[0].solve(search=Plain(gap=1e-4), executor=pool, workers=2, callback=kill)
    assert killed and (result.status, result.objective) == ("optimal", hard[1])


def test_a_dask_cluster_gives_the_same_answer_though_a_worker_is_killed():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        workers, killed = list(client.run(os.getpid).values()), []

        def kill(iterate):
            if iterate.iteration >= 3 and not killed:
                killed.append(os.kill(workers[0], signal.SIGKILL))

        with dcopt.open_executor(scheduler=cluster.scheduler_address) as executor:
            search = dcopt.GlobalMinimizer(gap=1e-6)
            result = pencil(1, 5)[0].solve(
                search=search, executor=executor, workers=2, callback=kill
            )
    alone = pencil(1, 5)[0].solve(search=GLOBAL)
    assert killed and result.iterations > 4
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(alone.objective, rel=1e-3),
    )


def test_the_accepted_point_search_leaves_the_basin_of_the_local_method():
    problem, x, y = hyperbola()
    search = dcopt.AcceptedPointSearch(
        variables=problem.indices(x), accept=lambda z: 2.0 < z[0] < 2.2
    )
    result = problem.solve(search=search)
    assert result.status == "feasible" and 2.0 < result[x] < 2.2 and result[x * y] <= 1 + 1e-7


@pytest.mark.parametrize(("threshold", "most_nodes"), [(-7.0, 1), (np.inf, 15)])
def test_the_accepted_point_search_ends_by_pruning_or_resolution(threshold, most_nodes):
    problem, x, _ = hyperbola()
    search = dcopt.AcceptedPointSearch(
        variables=problem.indices(x),
        accept=lambda z: False,
        threshold=threshold - 1,
        resolution=0.2,
    )
    result = problem.solve(search=search)
    assert (result.status, result.iterations) == ("not_found", most_nodes)


def test_the_cutoff_does_not_bound_a_cost_variable_in_a_semidefinite_relaxation():
    problem, *_ = pencil(0)
    seen = []

    class Watching(dcopt.GlobalMinimizer):
        def bound(self, context, node):
            if (bounded := super().bound(context, node)) is not None:
                seen.append(bounded.upper.max())
            return bounded

    assert problem.solve(search=Watching()).status == "optimal"
    assert seen and all(upper == np.inf for upper in seen)
