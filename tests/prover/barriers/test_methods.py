import pytest
import sympy

import dcopt
from dcopt_bc import BarrierProblem, Certificate, System, paper_benchmarks, prove
from dcopt_bc.api.system import automaton_of
from tests.builders import system

x1, x2 = sympy.symbols("x1 x2")


@pytest.mark.parametrize("name", paper_benchmarks())
def test_the_papers_systems_are_proved_by_identities_alone(name, tmp_path):
    result = prove(name)
    result.certificate.save(tmp_path / "proof.json")
    certificate = Certificate.load(tmp_path / "proof.json")
    assert result.verdict == "safe" and certificate.check(name) and not certificate.uses_smt
    assert isinstance(result.invariant["main"], sympy.Rel)


def test_there_are_24():
    assert len(paper_benchmarks()) == 24


@pytest.mark.parametrize("name", ["overview", "lotka-volterra"])
def test_a_barrier_without_interior_is_exact(name):
    assert prove(name).invariant == {"main": x2 >= 0}


def test_a_template_is_obeyed_up_to_a_positive_factor():
    barrier = prove("lie-high-order").invariant["main"]
    polynomial = sympy.Poly(barrier.lts - barrier.gts, x1, x2)
    assert polynomial.coeff_monomial(x1**2) > 0 and polynomial.coeff_monomial(x1 * x2) == 0
    # The only barriers of this form have the wrong sign, although the system is safe.
    wrong = system("x: -x", "x^2 <= 1", "x^2 >= 4", template="a - x^2", unknowns=["a"])
    assert prove(wrong, time_limit=1).verdict == "unknown"


def test_coefficients_are_short():
    barrier = prove("arch3").invariant["main"]
    assert all(len(str(c)) <= 6 for c in sympy.Poly(barrier.lhs, x1, x2).coeffs())


@pytest.mark.parametrize(
    ("name", "method", "verdict"),
    [
        ("lie-der", "convex", "safe"),
        ("arch3", "exponential", "safe"),
        ("arch4", "exponential", "unknown"),
        ("arch4", "paper", "safe"),
        ("overview", "paper", "safe"),
    ],
)
def test_methods(name, method, verdict):
    assert prove(name, method=method, time_limit=30 if verdict == "safe" else 2).verdict == verdict


@pytest.mark.parametrize(
    "options",
    [{"encoding": "necessary"}, {"encoding": "necessary", "lie_order": 2}, {"lie_order": 2}],
)
def test_other_encodings_end_in_the_same_check(options):
    assert prove("barr-cert3", **options).certificate.check("barr-cert3")


def test_the_degree_option_replaces_the_files_form():
    invariant = prove("lie-der", degree=2).invariant["main"]
    assert sympy.Poly(invariant.lhs, x1, x2).total_degree() == 2


def test_users_can_solve_the_bmi_themselves():
    problem = BarrierProblem("barr-cert1")
    result = dcopt.solve(problem.bmi, start=problem.start(), target=-1e-4)
    barrier = problem.barrier(result.point)["main"]
    assert not problem.bmi.is_linear
    assert barrier.subs({x1: 1.5, x2: 0}) < 0 < barrier.subs({x1: -1, x2: -1})
    assert problem.certify(result.point).verdict == "safe"
    assert problem.certify(-result.point).verdict == "unknown"


def test_branch_and_bound_as_a_method():
    assert prove("barr-cert1", method="branch-and-bound").certificate.check("barr-cert1")


@pytest.mark.parametrize("backend", ["cvxopt", "picos", "scs"])
def test_other_back_ends(backend):
    assert prove("arch2", backend=backend).verdict == "safe"


def test_a_long_chain_is_proved_through_its_sparsity():
    flow = {}
    for i in range(1, 11):
        others = " + ".join(f"p{j}" for j in (i - 1, i + 1) if 1 <= j <= 10)
        flow |= {f"p{i}": f"q{i}", f"q{i}": f"-p{i} - q{i}/2 - q{i}^3 + ({others} - 2p{i})/3"}
    chain = System(
        flow,
        initial=" + ".join(f"{v}^2" for v in flow) + " <= 1",
        unsafe="p4 >= 2",
        domain=[f"-3 <= {v} <= 3" for v in flow],
    )
    [case] = prove(chain, time_limit=100).certificate._argument.cases
    assert max(len(s.basis) for proof in case.proofs.values() for s in proof.squares) < 2 * len(
        automaton_of(chain).variables
    )


def test_a_program_above_the_memory_limit_is_skipped_and_named():
    result = prove("lorenz", memory_limit=0.01, time_limit=2)
    assert result.verdict == "unknown" and "above the memory limit" in result.message
