from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

COUNT = "--train-fraction 0 --format csv"
PICK = "NAME\nROWS\n N gain\n E one\nCOLUMNS\n a gain {} one 1\n b gain {} one 1\nRHS\n rhs one 1\nENDATA\n"


def write_history(**means):
    rows = np.random.default_rng(0).normal(list(means.values()), 0.1, (100, len(means)))
    pd.DataFrame(rows, columns=list(means)).to_csv("h.csv", index=False)


def failures(result):
    frame = pd.read_csv(StringIO(result.out))
    return dict(zip(frame["name"], frame["observed_failures"], strict=True))


@pytest.mark.parametrize(
    ("costs", "option", "warns"),
    [
        ((-1, -3), "", True),
        ((-1, 0), "", True),
        ((1, 3), "", False),
        ((0, 0), "", False),
    ],
)
def test_a_maximisation_that_was_exported_negated(run, costs, option, warns):
    Path("m.mps").write_text(PICK.format(*costs))
    write_history(a=1, b=3)
    result = run(f"audit m.mps h.csv {COUNT} {option}")
    assert (result.code, "opposite sign" in result.err) == (0, warns)


def test_the_warning_about_cplexs_negated_costs_prints_once(run):
    Path("m.mps").write_text("* ENCODING=ISO-8859-1\n" + PICK.format(-1, -3))
    write_history(a=-1, b=-3)
    assert run(f"audit m.mps h.csv {COUNT}").err.count("how CPLEX writes") == 1


def test_a_plan_needs_no_column_for_the_variable_that_carries_a_constant(run):
    Path("m.lp").write_text(
        "Minimize\n obj: a + 2 b + 100 ONE_VAR_CONSTANT\nSubject To\n one: a + b = 1\n"
        "Bounds\n 1 <= ONE_VAR_CONSTANT <= 1\nBinary\n a b\nEnd\n"
    )
    Path("plans.csv").write_text("name,a,b\nplan,1,0\n")
    write_history(a=1, b=2)
    assert failures(run(f"audit m.lp h.csv {COUNT}")) == {"a": 0, "b": 100}
    assert failures(run(f"audit m.lp h.csv {COUNT} --decisions plans.csv")) == {"plan": 0}
