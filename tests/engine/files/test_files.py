import json
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import dcopt
from tests.builders import SAMPLES, pencil

# The least x + y with [[x, 1], [1, y]] ⪰ 0, x >= 2 and y >= 0: 2.5.
SDPA = """\
"a comment
2 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{1.0, 1.0D0}
0 1 1 2 -1
1 1 1 1 1
2 1 2 2 1
0 2 1 1 2
1 2 1 1 1
2 2 2 2 1
"""
BMI = {
    "n": 2,
    "minimize": [-1, -2],
    "lower": [0, 0],
    "upper": [3, 3],
    "constraints": [{"constant": [[-1]], "linear": [], "quadratic": [[0, 1, [[1]]]]}],
}
# The least x + y + (x² + y²)/2 with x >= 0 and [[1 − xy, 0], [0, −y]] ⪯ 0: 3, at (1, 1).
PEN = {
    "vars": 2, "constr": 1, "mconstr": 1, "msizes": [2], "fobj": [1, 1], "x0": [0, 0],
    "q_nzs": 2, "q_row": [0, 1], "q_col": [0, 1], "q_val": [1, 1],
    "ci": [0], "bi_dim": [1], "bi_idx": [0], "bi_val": [-1],
    "ai_dim": [2], "ai_idx": [0, 2], "ai_nzs": [1, 1],
    "ai_row": [0, 1], "ai_col": [0, 1], "ai_val": [1, -1],
    "ki_dim": [1], "ki_idx": [1], "kj_idx": [2], "ki_nzs": [1],
    "ki_row": [0], "ki_col": [0], "ki_val": [-1],
}  # fmt: skip


def read(folder, name, content):
    (path := folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return dcopt.read_bmi(path)


def test_sdpa(tmp_path):
    assert dcopt.solve(read(tmp_path, "a.dat-s", SDPA)).objective == pytest.approx(2.5)


@pytest.mark.parametrize("variables", [{"pen": PEN}, PEN])
def test_penbmi(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert dcopt.solve(dcopt.read_bmi(tmp_path / "a.mat")).objective == pytest.approx(3, abs=1e-5)


def test_writing_keeps_the_whole_problem(tmp_path):
    bmi = pencil(0)[0].bmi
    vector = dcopt.AffineVector.from_dense(np.ones((2, bmi.size)), [1, 2])
    bmi = bmi.replace(equalities=vector, norm_bounds=[vector], offset=0.5)
    dcopt.write_bmi(bmi, tmp_path / "a.json")
    copy, z = dcopt.read_bmi(tmp_path / "a.json"), np.sin(np.arange(bmi.size) + 1.0)
    for part in (
        lambda p: p.constraints[0](z),
        lambda p: p.equalities(z),
        lambda p: p.norm_bounds[0](z),
        lambda p: [p.value(z), *p.lower, *p.upper],
    ):
        np.testing.assert_allclose(part(copy), part(bmi), atol=1e-12)
    assert copy.names == bmi.names


def test_the_sample_of_version_1_opens_whole():
    bmi = dcopt.read_bmi(SAMPLES / "bmi-v1.json")
    assert (bmi.names, bmi.value(np.ones(2)), bmi.constraints[0](np.array([2.0, 3.0]))) == (
        ("x", "y"),
        -3,
        5,
    )


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_as_people_save_them(tmp_path, encoding):
    loose = BMI | {"name": "Grüße", "n": "2", "minimize": [" -1 ", "-0.2e1"], "upper": [3.0, None]}
    bmi = read(
        tmp_path,
        "a.JSON",
        json.dumps(loose, indent=1, ensure_ascii=False).replace("\n", " \r\n").encode(encoding),
    )
    assert bmi.objective.tolist() == [-1, -2] and bmi.upper.tolist() == [3, np.inf]
    assert read(tmp_path, "a.dat-s", SDPA.replace("\n", " \r\n").encode(encoding)).size == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"minimise": []}, "did you mean `minimize`"),
        ({"minimize": [1]}, "`minimize` has 1 entries"),
        ({"minimize": ["1,5", 1]}, "decimals with a point"),
        ({"minimize": [float("nan"), 1]}, "`minimize` has nan"),
        ({"n": 10**12}, "`n` must be"),
        ({"version": 2}, "version 2"),
        (
            {"constraints": [{"constant": [[0, 1], [0, 0]]}]},
            r"constraints\[0\].constant` is not symmetric",
        ),
        (
            {"constraints": [{"constant": [[0]], "linear": [[2, [[1]]]]}]},
            r"linear\[0\]` must be a whole",
        ),
        ({"constraints": [{"constant": [[0]], "linear": [[0, [[1, 0], [0, 1]]]]}]}, "has shape"),
        ({"constraints": [{"constant": [[0]], "quadratic": [[0, [[1]]]]}]}, r"\[i, j, M\]"),
    ],
)
def test_a_malformed_json_file_names_its_key(tmp_path, change, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        read(tmp_path, "a.json", json.dumps(BMI | change))


def bomb():
    packed = zlib.compress(bytes(210_000_000), 1)
    return (
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + np.array([15, len(packed)], "<u4").tobytes() + packed
    )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.json", '{"n": 1,\n}', "line 2"),
        ("a.json", '{"n": 1, "n": 2}', "twice"),
        ("a.json", "[" * 100_000, "nested"),
        ("a.dat-s", SDPA + "3 1 1 1 1", "line 12, matrix"),
        ("a.dat-s", SDPA + "1 1 1 1 5", "line 12 repeats"),
        ("a.dat-s", SDPA + "1 2 1 2 5", "line 12 is off the diagonal"),
        ("a.dat-s", SDPA + "1 1 2 2 1,5", "line 12 must be"),
        ("a.dat-s", "1\n1\n999999999\n1", "line 3"),
        ("a.dat-s", "2\n1\n", "ends before"),
        ("a.mat", "no matrix here", "not a readable"),
        ("a.mat", bomb, "unpacks to more"),
    ],
    ids=lambda value: str(value)[:12] if isinstance(value, str) else "bomb",
)
def test_a_malformed_file_names_its_line(tmp_path, name, content, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        read(tmp_path, name, content() if callable(content) else content)


def test_a_malformed_structure_names_its_field(tmp_path):
    savemat(tmp_path / "a.mat", {"pen": PEN | {"ki_row": [7]}})
    with pytest.raises(dcopt.InputError, match="ki_row"):
        dcopt.read_bmi(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("name", "text"), [("a.json", json.dumps(BMI)), ("a.dat-s", SDPA)], ids=["json", "sdpa"]
)
@given(
    st.integers(0, 999),
    st.integers(0, 4),
    st.sampled_from([*'[]{},"-.e09 \n', "null", "[]", "1e999", "true"]),
)
def test_a_damaged_file_is_read_or_refused(tmp_path, name, text, at, length, insert):
    at %= len(text)
    with suppress(dcopt.InputError):
        assert np.isfinite(
            read(tmp_path, name, text[:at] + insert + text[at + length :]).objective
        ).all()
