import json
from contextlib import suppress
from fractions import Fraction
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcopt
from dcopt_bc import Certificate, prove
from dcopt_bc.kernel.document import from_document, to_document
from dcopt_bc.kernel.errors import ProblemError
from tests.builders import ROOT, SAMPLES, system

SOURCES = ["arch2", "lorenz", "overview", str(ROOT / "examples/thermostat.toml")]
sources = st.sampled_from(SOURCES)


@cache
def text_of(source):
    return json.dumps(to_document(prove(source).certificate._argument))


def check(document, problem=None):
    return Certificate(from_document(document)).check(problem)


def squares_in(document):
    return [
        s
        for case in document["cases"]
        for proof in case["proofs"].values()
        for s in proof["squares"]
    ]


@pytest.mark.parametrize("source", SOURCES)
def test_a_certificate_proves_its_own_problem_and_no_other(source):
    document = json.loads(json.dumps(json.loads(text_of(source)), sort_keys=True))
    assert [bool(check(document, other)) for other in SOURCES] == [
        other == source for other in SOURCES
    ]


@given(sources, st.data(), st.sampled_from([Fraction(1, 10**30), Fraction(-1, 7)]))
def test_a_changed_coefficient_is_rejected(source, data, change):
    document = json.loads(text_of(source))
    gram = data.draw(st.sampled_from(squares_in(document)))["gram"]
    i, j = (data.draw(st.integers(0, len(gram) - 1)) for _ in range(2))
    gram[i][j] = gram[j][i] = str(Fraction(gram[i][j]) + change)
    assert "does not hold" in check(document).message


@given(sources, st.data())
def test_a_dropped_obligation_is_rejected(source, data):
    document = json.loads(text_of(source))
    proofs = document["cases"][0]["proofs"]
    del proofs[name := data.draw(st.sampled_from(sorted(proofs)))]
    assert f"{name}: there is no proof" in check(document).message


@given(sources, st.data())
def test_an_indefinite_gram_matrix_is_rejected_though_the_identity_holds(source, data):
    document = json.loads(text_of(source))
    proof = data.draw(st.sampled_from(list(document["cases"][0]["proofs"].values())))
    proof["squares"].append({"atoms": [], "basis": ["1", "-1"], "gram": [["1", "0"], ["0", "-1"]]})
    assert "positive semidefinite" in check(document).message


@given(sources, st.data())
def test_a_multiplier_on_a_polynomial_that_the_problem_does_not_give_is_rejected(source, data):
    document = json.loads(text_of(source))
    data.draw(st.sampled_from(squares_in(document)))["atoms"].append(99)
    assert "does not give" in check(document).message


@pytest.mark.parametrize(
    "change",
    [
        lambda mode, case: mode.update(unsafe="x1 <= 5"),
        lambda mode, case: mode.update(initial=f"({mode['initial']}) or x1 == -1.5"),
        lambda mode, case: mode.update(domain="true"),
        lambda mode, case: mode["flow"].update(x1="-" + mode["flow"]["x1"]),
        lambda mode, case: case["invariants"][0][0].update(polynomial="1"),
        lambda mode, case: case.update(invariants=[]),
        lambda mode, case: case.update(starts=[]),
        lambda mode, case: case["proofs"].update(extra="z3"),
        lambda mode, case: case.update(invariants=[], proofs={"mode 0, unsafe 0, domain 0": "z3"}),
    ],
)
def test_the_checker_trusts_neither_the_problem_nor_the_claims(change):
    document = json.loads(text_of("arch2"))
    change(document["problem"]["modes"]["main"], document["cases"][0])
    assert not check(document)


def test_the_order_of_conditions_and_the_barrier_form_do_not_make_another_problem():
    certificate = prove(system("x: -x", ["x >= 0", "x <= 1"], "x >= 2")).certificate
    assert certificate.check(system("x: -x", "1 >= x and 0 <= x", "2 <= x", degree=4))
    assert not certificate.check(system("x: -x", "1 >= x and 0 <= x", "2 < x"))


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@settings(max_examples=300)
@given(
    st.data(),
    st.sampled_from(
        [None, True, -1, 0, 1, 2.5, 10**30, "", "x", "T", "1/0", "z3", [], [[]], [0], {}, {"a": 1}]
    ),
)
def test_no_change_to_a_certificate_crashes_the_checker_or_proves_an_unsafe_problem(data, value):
    document = json.loads((SAMPLES / "certificate-v1.json").read_text())
    for mode in document["problem"]["modes"].values():
        mode["unsafe"] = "x >= 0.5"
    node, key = data.draw(
        st.sampled_from([*places(document["cases"]), (document, "cases"), (document, "problem")])
    )
    node[key] = value
    with suppress(ProblemError, dcopt.InputError):
        assert not check(document)


@pytest.mark.parametrize(
    ("squares", "cause"),
    [
        ({"basis": ["1"] * 10**5}, "limit"),
        ({"basis": ["(x1 + x2 + 1)^100000"]}, "limit"),
        (
            {
                "basis": ["1"] * 150,
                "gram": [[f"1/{10**50 + 150 * i + j}" for j in range(150)] for i in range(150)],
            },
            "digits",
        ),
    ],
    ids=["long basis", "high degree", "long numbers"],
)
def test_a_huge_certificate_is_refused(tmp_path, squares, cause):
    document = json.loads(text_of("arch2"))
    squares_in(document)[0].update(squares)
    (path := tmp_path / "huge.json").write_text(json.dumps(document))
    with pytest.raises(dcopt.InputError, match=cause):
        Certificate.load(path)


def test_the_sample_of_version_1_is_valid_and_opens_whole(tmp_path):
    certificate = Certificate.load(SAMPLES / "certificate-v1.json")
    assert certificate.check(SAMPLES / "problem-v1.toml") and certificate.uses_smt
    certificate.save(tmp_path / "copy.json")
    assert Certificate.load(tmp_path / "copy.json") == certificate


@pytest.mark.parametrize("version", [1.0, "1", " 1 "])
def test_the_version_may_be_spelt_as_other_tools_save_it(version):
    assert from_document(json.loads(text_of("arch2")) | {"version": version}).cases


def test_the_sample_of_version_2_is_valid_and_opens_whole(tmp_path):
    certificate = Certificate.load(sample := SAMPLES / "certificate-v2.json")
    certificate.save(again := tmp_path / "again.json")
    assert certificate.check() and json.loads(again.read_text()) == json.loads(sample.read_text())


def test_a_proof_without_the_vector_rule_is_saved_as_version_1():
    assert json.loads(text_of("arch2"))["version"] == 1


def test_a_later_version_is_not_guessed_at():
    with pytest.raises(ProblemError, match="version 9"):
        from_document(json.loads(text_of("arch2")) | {"version": 9})
