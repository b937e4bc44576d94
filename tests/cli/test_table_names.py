import itertools
from types import SimpleNamespace

import pytest

from torchcredo.data.tables.names import match_names, near_matches


def matched(titles, names):
    return match_names(SimpleNamespace(name="t.csv", header=titles), names)


@pytest.mark.parametrize(
    ("name", "title"),
    [
        *[("x(A_1)", "x[A,1]"), ("Route_('A',_'B')", "Route_A_B"), ("ship(A,B)#0", "ship(A,B)"), ("x#3", "x")],
        *[("x[1,12]", "X 1-12"), ("x_1", "x1"), ("x[-1]", "x(-1)"), ("New_York", "new-york"), ("x_A", "xA")],
        *[("ship_New_York_Rome", "ship[NewYork, Rome]"), ("North_Road", "NORTHROAD"), ("Road", "Road*")],
        *[("Road", f"Road{unit}") for unit in (" (min)", " [EUR/t]", ", hours", " in USD", " €", " (k$)", " ($m)")],
        *[("x[1,2]", "x[1,2] (€ per kg)"), ("ship(A,B)#0", "ship A B (min)"), ("temp (°C)", "Temp")],
    ],
)
def test_punctuation_and_units_do_not_matter(name, title):
    assert matched(["date", title], [name]) == {name: 1}


@pytest.mark.parametrize(
    ("name", "title"),
    [
        *[("x[1,12]", "x[11,2]"), ("x_1_12", "x112"), ("x[A,BC]", "x[AB,C]"), ("x_A_B", "x_AB"), ("x[-1]", "x[1]")],
        *[("ship[north,east]", "ship[northeast]"), ("slack+", "slack-"), ("Route #1", "Route"), ("काम", "कम")],
        *[("Road", "Road (forecast)"), ("Road", "Road_min"), ("Road", "Road %"), ("temp (°C)", "temp (°F)")],
    ],
)
def test_other_names_stay_apart(name, title):
    assert matched([title], [name]) == {}


def test_every_pair_of_indices_finds_its_own_column():
    pairs = list(itertools.product([1, 2, 11, 12, 111, "A", "B", "AB", "A1"], repeat=2))
    names = [f"x({one}_{other})" for one, other in pairs]
    titles = [f"X[{one}, {other}]" for one, other in pairs]
    assert matched(titles, names) == {name: column for column, name in enumerate(names)}


def test_an_index_that_looks_like_a_unit_is_an_index():
    assert matched(["x"], ["x(t)"]) == {}
    assert matched(["x (t)", "x (m)", "x"], ["x", "x_m", "x_t"]) == {"x": 2, "x_m": 1, "x_t": 0}


def test_a_serial_number_is_no_index():
    assert matched(["x1", "x", "y#2"], ["x#1", "x1#0", "y#2"]) == {"x#1": 1, "x1#0": 0, "y#2": 2}
    assert matched(["x[1,2]"], ["x(1)#2"]) == {}


def test_the_plainest_of_two_columns_matches():
    assert matched(["Road?", "road", "Road (min)"], ["Road"]) == {"Road": 1}


@pytest.mark.parametrize("other", ["Road (max)", "Road (h)"])
def test_a_unit_does_not_pick_one_of_two_columns(other):
    with pytest.raises(ValueError, match="both match 'Road'"):
        matched(["Road (min)", other], ["Road"])


@pytest.mark.parametrize("title", ["Nroth Road", "Road North", "North Road cost", "NorthRoadTime", "Nort Road (min)"])
def test_near_matches_of_each_kind(title):
    assert near_matches([title, "weather"], ["North_Road"]) == {title: "North_Road"}


def test_a_slip_is_found_among_more_names_than_can_be_compared(monkeypatch):
    monkeypatch.setattr("torchcredo.data.tables.names._MOST_COMPARISONS", 0)
    titles = ["Fery", "Ferrry", "Frery", "Farry"]
    assert near_matches(titles, ["Road", "Ferry"]) == dict.fromkeys(titles, "Ferry")


def test_near_matches():
    titles = ["Substaton A", "substation-a", "Substation A (USD)", "A", "date", "weather", ""]
    assert near_matches(titles, ["Substation_A"]) == dict.fromkeys(titles[:4], "Substation_A")
