"""What importing the package costs. Each check needs a fresh interpreter."""

import subprocess
import sys

import pytest

import torchcredo as tc

HEAVY = ("lightning", "cvxpy", "cvxpylayers", "cdd", "matplotlib")


def loaded_by(code, modules):
    report = f"import sys; print('loaded:', *(name for name in {modules!r} if name in sys.modules))"
    result = subprocess.run([sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True)
    return result.stdout.rsplit("loaded:", 1)[1].split()


def test_the_import_and_help_load_nothing_heavy():
    code = "import torchcredo.cli\ntry: torchcredo.cli.main(['audit', '--help'])\nexcept SystemExit: pass"
    assert loaded_by(code, (*HEAVY, "torch", "numpy", "pandas")) == []


def test_a_missing_file_is_reported_before_anything_heavy_is_loaded():
    code = "import torchcredo.cli; assert torchcredo.cli.main(['audit', 'absent.lp', 'absent.csv']) == 1"
    assert loaded_by(code, ("torch", "numpy", "pandas")) == []


def test_the_main_classes_load_only_torch():
    code = (
        "import torchcredo as tc; tc.LinearProgram, tc.Credo, tc.GaussianMixture, tc.Audit, tc.RiskLayer, tc.examples"
    )
    assert loaded_by(code, (*HEAVY, "torch", "sklearn", "pandas", "pulp", "pyomo", "gurobipy")) == ["torch"]


def test_every_public_name_resolves():
    assert set(tc.__all__) <= set(dir(tc))
    for name in set(tc.__all__) - {"__version__"}:
        assert getattr(tc, name).__name__.rpartition(".")[2] == name
    assert tc.plots is sys.modules["torchcredo.plots"]


@pytest.mark.parametrize("name", ["Creedo", "__main__", "a.b"])
def test_an_unknown_name_is_an_attribute_error(name):
    with pytest.raises(AttributeError, match=name):
        getattr(tc, name)
