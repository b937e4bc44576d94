"""The conventions of MPS files. The bounds expected here are those that Gurobi and CPLEX both read."""

from math import inf

import pytest

import torchcredo as tc
from torchcredo.io.model_file import read_model

PICK = "ROWS\n N gain\n E one\nCOLUMNS\n a gain 1 one 1\n b gain 5 one 1\nRHS\n rhs one 1\nENDATA\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "m.mps").write_text(text, encoding="utf-8")
        return read_model(tmp_path / "m.mps")

    return read


def ending(sections):
    return PICK.replace("ENDATA", sections + "ENDATA")


@pytest.mark.parametrize(
    ("text", "maximize"),
    [
        ("NAME m\nOBJSENSE  MAXIMIZE\n" + PICK, True),
        ("NAME m\nOBJSENSE MAX\n" + PICK, True),
        ("NAME m\nobjsense\nmaximise\n" + PICK, True),
        ("OBJSENSE\n MAX\nNAME m\n" + PICK, True),
        ("NAME m\n OBJSENSE\n\n* which?\n  Max\n" + PICK, True),
        ("*SENSE:Maximize\nNAME m\n" + PICK, True),
        (ending("OBJSENSE\n MAX\n"), True),
        ("*SENSE:Minimize\nNAME m\n" + PICK, False),
        ("* maximize\nNAME m\nOBJSENSE MINIMIZE\n" + PICK, False),
        ("NAME max\n" + PICK, False),
    ],
)
def test_every_way_to_state_the_sense(read, text, maximize):
    model = read(text)
    assert (model.maximize, model.hints_at_maximising, model.cost.tolist()) == (maximize, False, [1, 5])


def test_a_maximisation_that_cplex_wrote_negated_gets_a_warning(read):
    negated = PICK.replace("gain 1", "gain -1").replace("gain 5", "gain -5")
    with pytest.warns(tc.CredoWarning, match="how CPLEX writes a maximisation"):
        read("* ENCODING=ISO-8859-1\nNAME\n" + negated)
    assert not read("* ENCODING=ISO-8859-1\nNAME\nOBJSENSE MIN\n" + negated).maximize


@pytest.mark.parametrize(
    ("setting", "cost", "offset"),
    [("", [9, 1], -2), ("OBJNAME\n profit\n", [1, 5], 7), ("OBJNAME profit\n", [1, 5], 7)],
)
def test_the_objective_is_the_row_that_objname_names(read, setting, cost, offset):
    model = read(
        f"NAME m\n{setting}ROWS\n N carbon\n N profit\n E one\nCOLUMNS\n x carbon 9 profit 1\n x one 1\n"
        " y carbon 1 profit 5\n y one 1\nRHS\n rhs one 1 carbon 2\n rhs profit -7\nENDATA\n"
    )
    assert (model.cost.tolist(), model.offset, model.constraint_names) == (cost, offset, ["one"])


@pytest.mark.parametrize(
    "name", ["name", "RHS", "ROWS", "bounds", "ENDATA", "OBJSENSE", "SOS", "MARKER", "$x", "1", "é"]
)
@pytest.mark.parametrize("margin", ["", " "])
def test_names_that_look_like_something_else(read, name, margin):
    lines = ["ROWS", "N cost", f"G {name}", "COLUMNS", f"other cost 3 {name} 1", f"{name} cost 2", f"{name} {name} 1"]
    lines += ["RHS", f"{name} {name} 4", "BOUNDS", f"UP {name} {name} 9", "ENDATA"]
    model = read("NAME m\n" + "".join(f"{margin * (' ' in line)}{line}\n" for line in lines))
    set_ = model.polyhedron
    assert (model.names, model.constraint_names, model.cost.tolist()) == (["other", name], [name], [3, 2])
    assert (set_.matrix.toarray().tolist(), set_.row_lower.tolist(), set_.upper.tolist()) == ([[1, 1]], [4], [inf, 9])


@pytest.mark.parametrize(
    "columns",
    [
        "    NEW YORK  COST                 3   MY ROW               2\n",
        "    NEW YORK  COST      3\n              MY ROW    2\n",
        "    NEW YORK  COST              .3D1   MY ROW             2.0           00000010\n",
        "\tNEW YORK\tCOST\t3\tMY ROW\t2 $ a remark\n",
    ],
)
def test_fixed_fields_with_spaces_and_blanks(read, columns):
    model = read(
        f"NAME\nROWS\n N  COST\n L  MY ROW\nCOLUMNS\n{columns}RHS\n              MY ROW    8\n"
        "BOUNDS\n UP BND       NEW YORK  4\nENDATA\n"
    )
    set_ = model.polyhedron
    assert (model.names, model.constraint_names) == (["NEW YORK"], ["MY ROW"])
    assert (model.cost[0], set_.matrix[0, 0], set_.row_upper[0], set_.upper[0]) == (3, 2, 8, 4)


@pytest.mark.parametrize(
    ("marked", "bounds", "expected"),
    [
        (False, [], (0, inf, False)),
        (False, ["UP b x -2"], (-inf, -2, False)),
        (False, ["UP b x -2", "LO b x -5"], (-5, -2, False)),
        (False, ["UP b x 0"], (0, 0, False)),
        (False, ["UP x 3"], (0, 3, False)),
        (False, ["MI b x"], (-inf, inf, False)),
        (False, ["UP b x 3", "MI b x"], (-inf, 3, False)),
        (False, ["FR b x 0"], (-inf, inf, False)),
        (False, ["LO b x -1e30", "UP b x Infinity"], (-inf, inf, False)),
        (False, ["LI b x 0", "UI b x 10E20"], (0, inf, True)),
        (False, ["UI b x -2"], (-inf, -2, True)),
        (False, ["BV b x 1"], (0, 1, True)),
        (False, ["FX b x 1", "BV b x"], (1, 1, True)),
        (True, [], (0, 1, True)),
        (True, ["LO b x 0"], (0, inf, True)),
        (True, ["PL b x"], (0, inf, True)),
        (True, ["MI b x"], (-inf, inf, True)),
    ],
)
def test_bounds(read, marked, bounds, expected):
    column = " m 'MARKER' 'INTORG'\n x cost 1\n m 'MARKER' 'INTEND'\n" if marked else " x cost 1\n"
    lines = "".join(f" {bound}\n" for bound in bounds)
    set_ = read(f"NAME\nROWS\n N cost\nCOLUMNS\n{column}BOUNDS\n{lines}ENDATA\n").polyhedron
    assert (set_.lower[0], set_.upper[0], set_.integer[0]) == expected


@pytest.mark.parametrize(
    ("kind", "width", "sides"),
    [("L", 2, (-1, 1)), ("L", -2, (-1, 1)), ("G", -2, (1, 3)), ("E", 2, (1, 3)), ("E", -2, (-1, 1)), ("L", 0, (1, 1))],
)
def test_ranges(read, kind, width, sides):
    set_ = read(ending(f"RANGES\n r one {width}\n").replace(" E one", f" {kind} one")).polyhedron
    assert (set_.row_lower[0], set_.row_upper[0]) == sides


def test_lazy_constraints_hold_and_cuts_and_empty_sections_are_left_out(read):
    text = ending("SOS\nQUADOBJ\n").replace(
        "COLUMNS\n", "USERCUTS\n L cut\nLAZYCONS\n G lazy\nCOLUMNS\n a cut 1 lazy 2\n"
    )
    model = read(text)
    assert (model.constraint_names, model.polyhedron.matrix.toarray().tolist()) == (["one", "lazy"], [[1, 1], [2, 0]])


def test_pyomos_variable_for_the_constant_goes_with_the_row_that_fixes_it(read):
    model = read(
        "NAME\nROWS\n N o\n G need\n E c_e_ONE_VAR_CONSTANT\nCOLUMNS\n x o 1 need 1\n ONE_VAR_CONSTANT o 7\n"
        " ONE_VAR_CONSTANT c_e_ONE_VAR_CONSTANT 1\nRHS\n RHS need 2 c_e_ONE_VAR_CONSTANT 1\nENDATA\n"
    )
    assert (model.names, model.offset, model.constraint_names, model.right_hand_side(0)) == (["x"], 7, ["need"], 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PICK[:-7], "cut short"),
        (PICK + "NAME q\nQUADOBJ\n a a 1\nENDATA\n", "goes on after"),
        ("OBJSENSE UP\n" + PICK, "MAX or MIN"),
        ("OBJSENSE MAX\nOBJSENSE MIN\n" + PICK, "State it once"),
        ("NAME m\n MAX\n" + PICK, "not a known section"),
        ("NAME m\nSENSE MAX\n" + PICK, "not a known section"),
        ("OBJNAME one\n" + PICK, "not an N row"),
        (PICK.replace(" N gain", " N gain 2 1 0 0"), "several objectives"),
        (PICK.replace(" E one", " E one\n L one"), "second row"),
        (PICK.replace("RHS", " a one 2\nRHS"), "returns to the column 'a'"),
        (PICK.replace("RHS", " b one 2\nRHS"), "second coefficient"),
        (PICK.replace("5 one 1", "5 m 'MARKER' 'INTORG'"), "line 6"),
        (PICK.replace("gain 5", "gain 5,5"), "line 6 should pair"),
        (PICK.replace("gain 5", "gain nan"), "cost of b is missing"),
        (PICK.replace("rhs one", "rhs two"), "'two', which is not among"),
        (ending(" other gain 2\n"), "second RHS set"),
        (ending("BOUND\n UP b a 1\n"), "'BOUND', which is not a known section"),
        (ending("BOUNDS\n MI b  a LI b  b  0\n"), "one of the COLUMNS"),
        (ending("BOUNDS\n UP b c 1\n"), "one of the COLUMNS"),
        (ending("BOUNDS\n UP b a 1\n UP b a 2\n"), "again on the same side"),
        (ending("BOUNDS\n LO b a 0\n UP b a -2\n"), "a must lie between 0 and -2"),
        (ending("BOUNDS\n SC b a 4\n"), "semi-continuous"),
        (ending("SOS\n S1 SOS s 1\n a 1\n"), "SOS.*binary variables"),
        (PICK.replace("COLUMNS\n", "COLUMNS\n S1 s 'MARKER' 'SOSORG'\n"), "SOS"),
        (ending("INDICATORS\n IF one a 1\n"), "indicator"),
        (ending("QSECTION gain\n a a 1\n"), "quadratic objective"),
        (ending("QCMATRIX one\n a a 1\n"), "quadratic constraints"),
        (ending("GENCONS\n ABS g\n a\n b\n"), "general constraints"),
        (ending("PWLOBJ\n a 0 0\n"), "piecewise"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
