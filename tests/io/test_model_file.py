import gzip
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import torchcredo as tc
from torchcredo.io import text as model_text
from torchcredo.io.model_file import read_model

LP = """Maximize
 gain: 3 a + 2 b + c + 10
Subject To
 room: a + b + c <= 4.5
Bounds
 a <= 2.5
 b <= 1
General
 a
End
"""
MPS = """NAME ranged
ROWS
 N cost
 L band
COLUMNS
 a cost 1 band 1
 b cost 2 band 1
RHS
 rhs band 5 cost -7
RANGES
 rng band 2
ENDATA
"""
OPTIMA = {
    **{"netlib/afiro.mps": -464.75314286, "netlib/adlittle.mps": 225494.96316, "netlib/sc50a.mps": -64.575077059},
    **{"netlib/sc105.mps": -52.202061212, "netlib/blend.mps": -30.812149846, "netlib/stocfor1.mps": -41131.976219},
    **{"netlib/degen2.mps": -1435.178, "netlib/25fv47.mps": 5501.8458883},
    **{"miplib/p0033.mps": 3089, "miplib/egout.mps": 568.1007, "miplib/stein27.mps": 18},
    **{"formats/plan.lp": 296.2166065, "formats/exmip1.mps": 3.2368421053, "formats/exmip1.lp": 3.2368421053},
    **{"formats/good-max.mps": 17, "formats/max_offset.mps": 0, "formats/free-format-mps-1.mps": 0},
    "formats/good-mip-mps-1.mps": 1000,
    "formats/plan.mps": 296.2166065,
}


def optimum(problem):
    return problem.objective(problem.solve(problem.file_costs), problem.file_costs).item()


@pytest.mark.parametrize(
    ("name", "raw"),
    [
        ("m.lp", LP.encode()),
        ("M.LP.gz", gzip.compress(LP.encode())),
        ("m.lp", LP.replace("\n", "\r\n").encode("utf-8-sig")),
        ("m.lp", LP.replace("\n", "\r").encode("utf-16")),
        ("m.lp", LP.encode("utf-16-le")),
        ("m.lp", ("\\ Zürich\n" + LP.replace(" ", "\u00a0") + "\x1a").encode("cp1252")),
    ],
)
def test_sense_offset_integers_and_names(tmp_path, name, raw):
    (tmp_path / name).write_bytes(raw)
    problem = tc.LinearProgram.from_file(tmp_path / name, uncertain=["c", "a"])
    assert (problem.names, problem.scenario_names, problem.file_costs.tolist()) == (list("abc"), ["c", "a"], [1, 3])
    assert optimum(problem) == pytest.approx(6 + 2 + 1.5 + 10)
    assert problem.solve([9, 0]).tolist() == pytest.approx([0, 0, 4.5])
    with pytest.raises(ValueError, match="row room"):
        problem.regret([2, 1, 2], [1, 3])
    assert optimum(tc.LinearProgram.from_file(tmp_path / name, maximize=False)) == 10


def test_ranges(tmp_path):
    (tmp_path / "m.mps").write_text(MPS)
    problem = tc.LinearProgram.from_file(str(tmp_path / "m.mps"))
    assert problem.vertices.tolist() == [[0, 3], [0, 5], [3, 0], [5, 0]]
    assert optimum(problem) == 10


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.lp", LP.replace("+ 10", "+ [ - a ^ 2 ] / 2"), "quadratic objective"),
        ("m.lp", LP.replace("a + b + c <=", "a + [ b ^ 2 ] <="), "quadratic constraints"),
        ("m.lp", LP[:60], "cut short"),
        ("m.lp", LP.replace("General", "Semi-continuous"), "semi-continuous"),
        ("m.mps", MPS.replace("b cost 2 band", "b cost 2 bnad"), "bnad"),
        ("m.txt", LP, "must end in"),
    ],
)
def test_refusals(tmp_path, capfd, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        tc.LinearProgram.from_file(tmp_path / name)
    assert capfd.readouterr() == ("", "")


def test_missing_files_and_variables(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        tc.LinearProgram.from_file(tmp_path / "m.lp")
    (tmp_path / "m.lp").write_text(LP)
    with pytest.raises(ValueError, match=r"\['d'\]"):
        tc.LinearProgram.from_file(tmp_path / "m.lp", uncertain=["a", "d"])


@pytest.mark.parametrize("zipped", [False, True])
def test_a_file_past_the_limit_is_not_read_into_memory(tmp_path, monkeypatch, zipped):
    monkeypatch.setattr(model_text, "LARGEST_FILE", 2**25)
    with (gzip.open if zipped else open)(tmp_path / "m.lp", "wb") as file:
        file.write(b" " * (2**25 + 1))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit for a model file"):
            read_model(tmp_path / "m.lp")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**23


def test_a_damaged_archive(tmp_path):
    (tmp_path / "m.lp.gz").write_bytes(gzip.compress(LP.encode())[:-12])
    with pytest.raises(ValueError, match="damaged"):
        read_model(tmp_path / "m.lp.gz")


def test_reading_leaves_the_users_own_highs_free_to_choose_its_threads(tmp_path):
    (tmp_path / "m.lp").write_text(LP)
    code = """
import highspy, pathlib
from torchcredo.io.model_file import read_model
read_model(pathlib.Path("m.lp"))
own = highspy.Highs()
own.setOptionValue("threads", 3)
own.addVariable(0, 1)
assert own.run() == highspy.HighsStatus.kOk
""".replace('"m.lp"', repr(str(tmp_path / "m.lp")))
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.parametrize("name", [name for name in OPTIMA if "lib/" in name])
def test_public_models_equal_highs_own_reading(data, name):
    import highspy
    from scipy import sparse

    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(data / name))
    lp = solver.getLp()
    model = read_model(data / name)
    set_ = model.polyhedron
    assert (model.names, model.constraint_names) == (lp.col_names_, lp.row_names_)
    ours = (model.cost, set_.lower, set_.upper, set_.row_lower, set_.row_upper)
    theirs = (lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_)
    assert all(map(np.array_equal, ours, theirs))
    entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    assert (set_.matrix != sparse.csc_array(entries, shape=set_.matrix.shape)).nnz == 0


@pytest.mark.parametrize("name", OPTIMA)
def test_published_optima(data, name):
    problem = tc.LinearProgram.from_file(data / name, max_vertices=1)
    assert optimum(problem) == pytest.approx(OPTIMA[name], rel=1e-7, abs=1e-9)


def test_public_files_that_need_a_word(data):
    for name, message in [
        ("qjh.lp", "quadratic objective"),
        ("qjh_quadobj.mps", "quadratic objective"),
        ("circle.lp", "quadratic constraints"),
    ]:
        with pytest.raises(ValueError, match=message):
            tc.LinearProgram.from_file(data / "formats" / name)
    with pytest.warns(tc.CredoWarning, match="comment"):
        tc.LinearProgram.from_file(data / "formats/murtagh.mps")
    assert optimum(tc.LinearProgram.from_file(data / "formats/murtagh.mps", maximize=True)) == pytest.approx(
        126.05712411
    )


@pytest.mark.parametrize("name", ["netlib/blend.mps", "netlib/sc105.mps", "miplib/p0033.mps"])
def test_scenarios_just_inside_the_margin_are_confirmed_by_a_fresh_solve(data, name):
    from scipy.optimize import Bounds, LinearConstraint, milp

    whole, rng = tc.LinearProgram.from_file(data / name), np.random.default_rng(0)
    z, cost = whole.solve(whole.file_costs).numpy(), whole.file_costs.numpy()
    set_ = read_model(data / name).polyhedron
    chosen = np.lexsort([-np.abs(z), -np.abs(cost * z)])[:3]
    problem = tc.LinearProgram.from_file(data / name, uncertain=[whole.names[j] for j in chosen])
    epsilon = 1e-3 * abs(OPTIMA[name])
    spread = 0.1 * epsilon / np.abs(z).max()
    y = cost[chosen] + spread * rng.normal(size=(3, 3))
    lower = problem.margin_bounds(z, y, epsilon)[0].numpy()
    toward = problem.nearest_failure(z, y, epsilon).numpy() - y
    assert (lower > 0).any()
    for row in (lower > 0).nonzero()[0]:
        for direction in (toward[row], rng.normal(size=3)):
            moved = cost.copy()
            moved[chosen] = y[row] + 0.999 * lower[row] * direction / np.linalg.norm(direction)
            rows, box = LinearConstraint(set_.matrix, set_.row_lower, set_.row_upper), Bounds(set_.lower, set_.upper)
            fresh = milp(moved, constraints=rows, bounds=box, integrality=set_.integer, options={"mip_rel_gap": 0})
            assert moved @ z - fresh.fun <= epsilon
