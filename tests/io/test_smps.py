"""SMPS files: small ones whose laws are worked out by hand, and public ones with published optima."""

import gzip

import numpy as np
import pytest
import torch

import torchcredo as tc

CORE = """NAME shop
ROWS
 N cost
 L room
 G need
COLUMNS
 order cost 1 room 1
 order need 1
 rush cost 3 need 1
RHS
 SIDES room 50 need 10
ENDATA
"""
TIME = "TIME shop\nPERIODS IMPLICIT\n order room now\n rush need later\nENDATA\n"
INDEP = "INDEP DISCRETE\n SIDES need 5 later 0.25\n RHS need 20 0.75\n rush cost 2 0.5\n rush cost 4 0.5\n"


@pytest.fixture
def read(tmp_path):
    def read(law=INDEP, time=TIME, name="shop"):
        for suffix, text in ((".cor", CORE), (".tim", time), (".sto", f"STOCH shop\n* Zürich\n{law}ENDATA\n")):
            (tmp_path / f"shop{suffix}").write_text(text, encoding="cp1252")
        return tc.read_smps(tmp_path / name)

    return read


@pytest.mark.parametrize(
    ("law", "names", "support"),
    [
        (INDEP, ["need", "rush"], {(5, 2): 0.125, (5, 4): 0.125, (20, 2): 0.375, (20, 4): 0.375}),
        ("INDEP DISCRETE ADD\n RHS need -1 0.5\n RHS need 2 0.5\n RHS need 9 0\n", ["need"], {(9,): 0.5, (12,): 0.5}),
        (
            "BLOCKS DISCRETE\n BL b later 0.6\n RHS need 5\n order need 0.5 cost 2\n BL b later 0.4\n RHS need 7\n"
            "INDEP DISCRETE MULTIPLY\n rush cost 2 1\n",
            ["need", "coef(need, order)", "order", "rush"],
            {(5, 0.5, 2, 6): 0.6, (7, 0.5, 2, 6): 0.4},
        ),
        (
            "SCENARIOS\n SC a 'ROOT' 0.5 later\n RHS need 5\n SC b a 0.3 later\n rush cost 9\n SC c ROOT 0.2 later\n",
            ["need", "rush"],
            {(5, 3): 0.5, (5, 9): 0.3, (10, 3): 0.2},
        ),
    ],
)
def test_each_kind_of_law(read, law, names, support):
    problem, law = read(law)
    assert (problem.names, problem.scenario_names, law.names) == (["order"], names, names)
    scenarios, weights = law.support()
    assert dict(zip(map(tuple, scenarios.tolist()), weights.tolist(), strict=True)) == pytest.approx(support)
    generator = torch.Generator().manual_seed(0)
    in_contexts = law.sample(2000, x=[[0], [1]], generator=generator).flatten(0, 1)
    for draws in (law.sample(4000, generator=generator), law.sample_common(4000, generator=generator), in_contexts):
        shares = (draws[:, None] == scenarios).all(2).double().mean(0)
        assert shares.tolist() == pytest.approx(weights.tolist(), abs=0.032)  # Four standard errors.


def test_the_explicit_time_file_and_every_way_to_name_the_files(read, tmp_path):
    explicit = "TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n room A\n need B\nCOLUMNS\n order B\n rush A\nENDATA\n"
    assert read(time=explicit)[0].names == ["rush"]
    for name in ("shop.cor", "shop.tim", "shop.sto"):
        assert read(name=name)[0].objective([8], [20, 4]).item() == 8 + 12 * 4
    (tmp_path / "shop.STOCH.gz").write_bytes(gzip.compress((tmp_path / "shop.sto").read_bytes()))
    (tmp_path / "shop.sto").unlink()
    assert tc.read_smps(str(tmp_path / "shop"))[1].num_scenarios == 4
    with pytest.raises(FileNotFoundError, match=r"no file .*other\.cor"):
        tc.read_smps(tmp_path / "other.sto")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"time": TIME.replace("ENDATA", " rush need last\nENDATA")}, "3 stages"),
        ({"time": TIME.replace("rush", "rash")}, "line 4.*a column of the core"),
        ({"time": TIME.removesuffix("ENDATA\n")}, "cut short"),
        ({"law": "INDEP NORMAL\n RHS need 10 later 4\n"}, "not DISCRETE"),
        ({"law": "BLOCKS LINTR\n"}, "not DISCRETE"),
        ({"law": INDEP + "CHANCE\n"}, "one of the sections"),
        ({"law": "INDEP DISCRETE\n UP BOUND rush 5 1\n"}, "Only costs, coefficients and right-hand sides"),
        ({"law": "INDEP DISCRETE\n rash need 5 1\n"}, "rash, which is no column"),
        ({"law": "INDEP DISCRETE\n RHS need nan 1\n"}, "not finite"),
        ({"law": "INDEP DISCRETE\n RHS need 5 50\n"}, "50 where there should be a probability"),
        ({"law": INDEP.replace("0.75", "0.5")}, r"rhs\(need\) sum to 0.75"),
        ({"law": INDEP + "BLOCKS DISCRETE\n BL b later 1\n RHS need 1\n"}, "two laws"),
        ({"law": "SCENARIOS\n RHS need 5\n"}, "open a scenario"),
        ({"law": "SCENARIOS\n SC a b 1 later\n"}, "ROOT or an earlier one"),
        ({"law": ""}, "nothing random"),
    ],
)
def test_refusals(read, files, message):
    with pytest.raises(ValueError, match=message):
        read(**files)


def test_a_credo_is_saved_with_its_law(read, tmp_path):
    problem, law = read()
    rows = law.sample(60, generator=torch.Generator().manual_seed(0))
    credo = tc.Credo(problem, law, epsilon=1, num_samples=2000).fit(rows[:20]).calibrate(rows[20:])
    credo.save(tmp_path / "shop.credo")
    risk = tc.Credo.load(tmp_path / "shop.credo").risk([20], method="mc")
    assert risk == credo.risk([20], method="mc")
    assert risk.item() == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("farmer", -108390), ("pgp2", 447.3243), ("baa99", -238.7783), ("airlift", 249101.672), ("chem", -13009.1667)],
)
def test_published_optima(data, name, optimum):
    problem, law = tc.read_smps(data / "smps" / name / name)
    scenarios, weights = law.support()
    plan = problem.solve_stochastic(scenarios, weights=weights)
    assert (problem.objective(plan, scenarios).flatten() @ weights).item() == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "dim", "entries", "digits"),
    [("sslp_5_25_50", 5, 25, 1.7), ("lands_lsw", 4, 3, 6), ("20term", 63, 40, 12), ("ssn", 89, 86, 70)],
)
def test_the_sizes_of_the_larger_programs(data, name, dim, entries, digits):
    problem, law = tc.read_smps(data / "smps" / name / f"{name}.sto")
    assert (problem.dim, law.sample(2).shape[1]) == (dim, entries)
    assert np.log10(float(law.num_scenarios)) == pytest.approx(digits, abs=0.05)
    with pytest.raises(ValueError, match="too many to list"):
        law.support(49)


def test_a_slip_in_the_probabilities_is_warned_of(data):
    with pytest.warns(tc.CredoWarning, match="sum to 0.99,"):
        tc.read_smps(data / "smps/lands3/lands3")
