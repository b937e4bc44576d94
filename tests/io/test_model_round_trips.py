import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from tests.io.random_models import LIBRARIES, random_model, with_linopy
from torchcredo.io.model_file import read_model
from torchcredo.io.modellers import read_modeller


def optimum(model):
    set_ = model.polyhedron
    sign = -1 if model.maximize else 1
    result = milp(
        sign * model.cost,
        constraints=LinearConstraint(set_.matrix, set_.row_lower, set_.row_upper),
        bounds=Bounds(set_.lower, set_.upper),
        integrality=set_.integer,
        options={"mip_rel_gap": 0},
    )
    return sign * result.fun + model.offset


def variables(model):
    set_ = model.polyhedron
    return sorted(zip(model.cost, set_.lower, set_.upper, set_.integer, strict=True))


def check(library, seed, folder):
    model = random_model(seed)
    solved = library(model, folder)
    readings = [(read_model(file), solved.optimum - solved.lost_constant) for file in solved.files]
    if solved.live is not None:
        readings.append((read_modeller(solved.live), solved.optimum))
    for reading, expected in readings:
        assert reading.maximize == model.maximize
        assert variables(reading) == sorted((v.cost, v.lower, v.upper, v.kind != "C") for v in model.variables)
        assert optimum(reading) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("library", LIBRARIES)
def test_files_and_live_models_have_the_librarys_own_optimum(library, tmp_path):
    for seed in range(2 if library is with_linopy else 10):
        check(library, seed, tmp_path)
