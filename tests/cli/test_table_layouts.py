"""Tables as businesses keep them. Road is dearer than Ferry on 30 of these 40 days."""

import gzip
import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.cli import conftest
from tests.cli.conftest import write
from torchcredo.data.tables import Reader, oldest_first, read_plans

ROUTES = ["Road", "Ferry"]
DATES = pd.date_range("2024-03-01", periods=40)
DAYS = pd.DataFrame(
    {
        "date": DATES.strftime("%Y-%m-%d"),
        "Road": [40.5 + day % 7 for day in range(40)],
        "Ferry": [60.5 + day % 5 if day % 4 == 0 else 30.5 + day % 5 for day in range(40)],
    }
)
WEATHER = ["storm" if day % 4 == 0 else "calm" for day in range(40)]
COSTS = DAYS[ROUTES].to_numpy().tolist()
RIGHT = {"Road": 30, "Ferry": 10}
LONG = DAYS.melt("date", var_name="route", value_name="minutes")
BY_DAY = LONG.sort_values("date", kind="stable")
SIDEWAYS = DAYS.set_index("date").T.rename_axis("route").reset_index()


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


CLEAN = csv(DAYS)
BODY = CLEAN.partition("\n")[2]
NAMED = DAYS.assign(date=[f"trip {letter}{number}" for letter in "abcd" for number in range(10)])


def with_subtotals(frame, label, statistic="sum"):
    blocks = [frame[start : start + 10] for start in range(0, 40, 10)]
    totals = [[label.format(number), *block[ROUTES].agg(statistic)] for number, block in enumerate(blocks)]
    totals = [pd.DataFrame([total], columns=frame.columns) for total in totals]
    return csv(pd.concat(part for pair in zip(blocks, totals, strict=True) for part in pair))


def workbook(rows, merged=()):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(stream)
    return stream.getvalue()


def rows_of(frame):
    return [list(frame.columns), *frame.to_numpy().tolist()]


def open_document(rows):
    def cell(value):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(
        f'xmlns:{part}="urn:oasis:names:tc:opendocument:xmlns:{part}:1.0"' for part in ("office", "table", "text")
    )
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="S">{body}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return stream.getvalue()


def read(content, names=ROUTES, **options):
    return conftest.read(content, names, **options)


def by_date(frame):
    return oldest_first(frame.index, "t.csv").tolist()


@pytest.fixture
def audit(run):
    write("routes.lp", "Minimize\n Road + Ferry\nSubject To\n Road + Ferry = 1\nBinary\n Road Ferry\nEnd\n")
    write("trips.csv", CLEAN)
    return lambda line: run(f"audit {line} --train-fraction 0 --format csv")


def failures(result):
    return dict(result.frame[["name", "observed_failures"]].values)


KEPT = {
    "statistics": (CLEAN + "Average,43.4,40\nMin,40.5,30.5\nMax,46.5,64.5\nStd dev,2,13.1\n", "4 rows (42: 'Average'"),
    "one statistic": (CLEAN + "\n90th percentile,46,62\n", "43: '90th percentile'"),
    "statistics on top": (CLEAN.replace("Ferry\n", "Ferry\nMedian,43,33\n"), "2: 'Median'"),
    "statistics after names": (csv(NAMED) + DAYS[ROUTES].describe().to_csv(header=False), "8 rows (42: 'count'"),
    "statistics in a last column": (CLEAN.replace("Ferry", "Ferry,").replace(".5\n", ".5,\n") + ",4,3,Max\n", "42"),
    "subtotals": (with_subtotals(DAYS, "Subtotal") + "Grand total,1735,1600\n", "5 rows (12: 'Subtotal'"),
    "weekly totals": (with_subtotals(NAMED, "Week {} total"), "4 rows (12: 'Week 0 total'"),
    "unlabelled subtotals": (with_subtotals(DAYS, ""), "4 rows (12:"),
    "quarters": (
        with_subtotals(NAMED, "FY2{}") + csv(NAMED[ROUTES].sum().to_frame("Year").T.reset_index(), header=False),
        "5 rows",
    ),
    "means of groups": (with_subtotals(DAYS, "Group {}", "mean"), "4 rows (12: 'Group 0'"),
    "a unit in the header": (CLEAN.replace("Road", "Road (min)"), "Dates"),
    "a row of units": (CLEAN.replace("Ferry\n", "Ferry\n,min,minutes\n"), "row 2 holds units"),
    "unknown units": (CLEAN.replace("Ferry\n", "Ferry\nyyyy-mm-dd,[ticks],[ticks]\n"), "row 2 holds units"),
    "a heading": ("date,Road,by water\n,,Ferry\n" + BODY, "rows 1 and 2 as one header"),
    "a heading over both": ("date,Minutes,\n,Road,Ferry\n" + BODY, "Dates: date"),
    "two levels from pandas": (",cost,cost\n,Road,Ferry\ndate,,\n" + BODY, "3: 'date'"),
    "a holiday": (CLEAN + "2024-04-10,,\n", "42: '2024-04-10'"),
    **{
        f"a holiday as {cells}": (CLEAN.replace("2024-03-05", f"2024-02-29{cells}\n2024-03-05"), "6: '2024-02-29'")
        for cells in ("", ",-,-", ",Bank holiday,", ",closed,closed", ",n/a,n/a")
    },
    "a footnote": (CLEAN + "\nSource: harbour office\n", "43: 'Source: harbour office'"),
    "footnotes with commas": (CLEAN + "Source: harbour office, 2024\n* estimated, not timed, by, us\n", "2 rows (42"),
    "a footnote under a cost": (csv(DAYS[ROUTES]) + "All times were taken at noon\n", "42: 'All times"),
    "a footnote mark": (CLEAN.replace("41.5,", "41.5*,"), "footnote marks"),
    "a repeated header": (CLEAN.replace("2024-03-21", "date,Road,Ferry\n2024-03-21"), "repeats its header"),
    "long": (csv(LONG), "long table of 40 cases"),
    "long by day": (csv(BY_DAY), "values in 'minutes'"),
    "long with an index": (BY_DAY.to_csv(), "told apart by 'date'"),
    "long with names first": (csv(LONG[["route", "minutes", "date"]]), "names in 'route'"),
    "long with case numbers": (csv(LONG.assign(date=[*range(40)] * 2).rename(columns={"date": "run"})), "by 'run'"),
    "long with case numbers last": (csv(LONG[["route", "minutes"]].assign(run=[*range(40)] * 2)), "by 'run'"),
    "long with shifts": (
        csv(BY_DAY.assign(date=DATES.repeat(4)[:80], shift=[*"aabb"] * 20)),
        "each 'shift' (a, b) counts as a case",
    ),
    "long with units and notes": (csv(LONG.assign(unit="min", driver=[*"abc"] * 26 + [*"ab"])), "left out 'driver'"),
    "long with each date once": (csv(BY_DAY.assign(date=BY_DAY["date"].mask(BY_DAY.index >= 40))), "filled 40 empty"),
    "long with each name once": (csv(LONG.assign(route=LONG["route"].drop_duplicates()).iloc[:, [1, 0, 2]]), "78"),
    "long with two spellings": (csv(LONG).replace("2024-03-02,Ferry", "2 March 2024,FERRY"), "40 cases"),
    "long with asides": (
        "Trips\n\n" + csv(LONG) + "2024-04-10,Road,\n2024-04-10,Ferry,\nTotal,Road,1735\nMax,Ferry,64.5\nNote: ours\n",
        "'Total'",
    ),
    "sideways": (csv(SIDEWAYS), "read sideways"),
    "sideways without a header": (csv(SIDEWAYS, header=False), "no header"),
    "sideways with numbered cases": (DAYS[ROUTES].T.to_csv(), "read sideways"),
    "sideways with asides": (
        "Trips\n" + csv(SIDEWAYS.assign(**{"2024-04-10": "", "Average": 40, "remark": "ok"})) + "\nSource: us\n",
        "1 column (43: 'Average')",
    ),
    "sideways with codes and units": (
        csv(SIDEWAYS.assign(code=[7, 8], unit="min")[["code", "route", "unit", *DAYS["date"]]]),
        "column 3 holds units",
    ),
    "merged over two rows": (
        workbook([["date", "Road", "by water"], [None, None, "Ferry"], *rows_of(DAYS)[1:]], ["A1:A2", "B1:B2"]),
        "2 merged cells",
    ),
    "a merged title": (workbook([["Road and ferry times"], *rows_of(DAYS)], ["A1:C1"]), "1 row above the header"),
    "merged dates": (workbook(rows_of(BY_DAY), [f"A{row}:A{row + 1}" for row in range(2, 82, 2)]), "40 merged cells"),
    "xls": (Path(__file__).with_name("trips.xls").read_bytes(), "from 2024-03-01 to 2024-04-09"),
    "ods": (open_document(rows_of(DAYS)), "from 2024-03-01 to 2024-04-09"),
    "gzip": (gzip.compress(CLEAN.encode()), "Dates"),
}


@pytest.mark.parametrize("form", KEPT)
def test_it_reads_as_the_clean_table_does_and_says_how(form):
    content, expected = KEPT[form]
    found = read(content)
    assert found.values == COSTS
    assert expected in found.said


@pytest.mark.parametrize("form", ["statistics", "a row of units", "a holiday", "long", "sideways", "xls"])
@pytest.mark.parametrize("model", ["routes.lp", "plans.csv"])
def test_the_audit_is_that_of_the_clean_table(audit, form, model):
    write("plans.csv", "route,Road,Ferry\nRoad,1,0\nFerry,0,1\n")
    write("trips.csv", KEPT[form][0])
    result = audit(f"{model} trips.csv")
    assert failures(result) == RIGHT
    assert (result.frame["calibration_rows"] == 40).all()


@pytest.mark.parametrize("encoding", ["utf-16", "cp1251"])
@pytest.mark.parametrize(
    ("separator", "style"), [(",", "${:,.2f}"), (";", "{:_.2f} €"), ("\t", "{:.2f}"), ("|", "{:e}")]
)
@pytest.mark.parametrize("layout", ["long", "sideways"])
def test_layouts_in_other_encodings_separators_and_number_styles(layout, separator, style, encoding):
    names = ["Road", "Паром"]
    values = np.random.default_rng(0).uniform(1, 9000, (150, 2)).round(2)
    marks = str.maketrans("_.", ".,") if separator == ";" else {}
    frame = pd.DataFrame(values, pd.date_range("2024-01-01", periods=150), names).rename_axis("date")
    frame = frame.map(lambda value: style.format(value).translate(marks))
    frame = frame.reset_index().melt("date") if layout == "long" else frame.T.reset_index()
    assert read(csv(frame, sep=separator).encode(encoding), names).values == values.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("Road,Ferry", "Road (min),Ferry (h)"), "'Ferry .h.' is in h, but .* is in min"),
        (CLEAN.replace("Ferry\n", "Ferry\n,EUR,kEUR\n"), "one unit"),
        ("Road (%),Ferry\n12,11%\n", "one unit"),
        ("Road (USD),Ferry\n€12,11\n", "one unit"),
        (csv(LONG.assign(unit=["min"] * 79 + ["h"])), "gives one name two units"),
        (csv(LONG.assign(unit=["min"] * 40 + ["h"] * 40)), "one unit"),
        ("date,Road,,Ferry\n,plan,actual,\n2024-03-01,1,2,3\n2024-03-02,1,2,3\n", "'Road plan' nearly matches"),
        (CLEAN + "2024-04-10,41,\n", "row 42, column 'Ferry' is empty.*blanks="),
        (CLEAN + "2024-04-10,41,closed\n", "row 42, column 'Ferry' holds 'closed'"),
        (CLEAN + "2024-04-10,41 mins,39 mins\n", "row 42, column 'Road' holds '41 mins'"),
        (CLEAN + "2024-04-10,flooded,storm\n", "row 42, column 'Road' holds 'flooded'"),
        (csv(LONG) + "2024-03-02,Road,50.5\n", "rows 3 and 82 both give 'Road' for '2024-03-02'"),
        (csv(LONG[:-1]), "'Ferry' in the case of row 41 is empty"),
        (csv(LONG).replace("03-02,Ferry,31.5", "03-02,Ferry,3l.5"), r"row 43 \('Ferry'\) holds '3l.5'"),
        (csv(LONG).replace("Ferry", "Fery"), "'Fery' nearly matches"),
        (csv(LONG[["route", "minutes"]]), "no column that says which rows belong to one case"),
        (csv(LONG.assign(plan=LONG["minutes"] + 1)), "any of 'minutes', 'plan'.*values="),
        (csv(LONG.assign(minutes=LONG["minutes"].map("{} min".format), km=[70] * 40 + [20] * 40)), "values="),
        (csv(LONG.assign(minutes=[*range(40)] * 2, km=[70] * 40 + [20] * 40)), "values="),
        ("route,cost,trips\nRoad,1,1\nFerry,2,1\nRoad,2,2\nFerry,1,2\n", "which rows belong to one case"),
        (csv(SIDEWAYS).replace(",31.5", ",x", 1), r"row 3 \('Ferry'\), column 3 holds 'x'"),
        (csv(SIDEWAYS).replace("Ferry", "Fery"), "'Fery' nearly matches"),
        (csv(SIDEWAYS.iloc[[0, 1, 0]]), "both match 'Road'"),
        (gzip.compress(CLEAN.encode())[:-20], "cannot be read as a gzipped file"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "bytes",
)
def test_doubts_are_refused(content, message):
    with pytest.raises(ValueError, match=f"t.csv.*{message}"):
        read(content, as_costs=True)


def test_indices_are_not_checked_as_units():
    assert read("x(s),x[t]\n1,2\n", ["x(s)", "x(t)"]).values == [[1, 2]]


def test_a_missing_value_is_never_filled_from_the_row_above():
    for gaps in (1, 40):
        values = BY_DAY["minutes"].mask((BY_DAY.index >= 40) & (BY_DAY.index < 40 + gaps))
        text = csv(BY_DAY.assign(minutes=values)[["date", "minutes", "route"]])
        with pytest.raises(ValueError, match=r"'Ferry'.* is empty"):
            read(text)


def test_a_case_that_is_a_mean_by_chance_is_kept():
    levels = ["low", "high", "average"] * 4
    costs = [4, 6, 5, 1, 9, 3, 2, 8, 7, 1, 7, 6]
    assert read(csv(pd.DataFrame({"demand": levels, "Road": costs})), ["Road"]).frame["Road"].tolist() == costs


@pytest.mark.parametrize("entries", ["1,0", ","])
def test_a_plan_named_like_a_variable_is_no_second_header(entries):
    write("plans.csv", f"name,Road,Ferry\nTunnel,{entries}\nOther,1,1\n")
    with warnings.catch_warnings(action="ignore"):
        assert list(read_plans(Reader(print), "plans.csv", [*ROUTES, "Tunnel"]).index) == ["Tunnel", "Other"]


def test_names_with_commas_need_no_quotes():
    names = ["x[1,1]", "x[1,2]"]
    for text in ("date,x[1,1],x[1,2]\n2024-03-01,5,6\n", "name,today\nx[1,1],5\nx[1,2],6\n"):
        assert read(text, names).values == [[5, 6]]


@pytest.mark.parametrize("name", ["* Ferry if calm", "Key: ferry", "Created by Bob"])
def test_a_plan_named_like_a_note_is_kept(audit, name):
    write("plans.csv", f"name,Road,Ferry\nRoad,1,\n{name},,1\n")
    assert failures(audit("plans.csv trips.csv")) == {"Road": 30, name: 10}


def test_options_settle_doubts():
    assert read(csv(LONG.assign(plan=LONG["minutes"] + 1)), values="Minutes").values == COSTS
    gaps = CLEAN + "2024-04-10,41,-\n2024-04-11,-,-\n2024-04-12,,\n"
    assert read(gaps, blanks="zero").values == [*COSTS, [41, 0], [0, 0]]
    found = read(gaps, blanks="skip")
    assert found.values == COSTS
    assert "1 row (42: '2024-04-10') with a value missing" in found.said


@pytest.mark.parametrize(
    "content",
    [
        csv(NAMED).replace("trip d9", "Max"),
        csv(NAMED).replace("trip b3", "Total Energies"),
        csv(DAYS.assign(note=[""] * 39 + ["max"])),
        csv(DAYS.assign(demand=["low", "high", "low", "average"] * 10)),
        csv(DAYS.assign(taken=ROUTES * 20)),
        csv(NAMED).replace("trip d9", "*d9"),
    ],
    ids=["a name", "a firm", "a note", "a level", "the route taken", "a star"],
)
def test_cases_that_only_look_like_asides_are_kept(content):
    assert read(content).values == COSTS


def test_one_uncertain_cost_in_any_layout():
    for content in (CLEAN, csv(LONG), csv(LONG[40:]), csv(SIDEWAYS), csv(SIDEWAYS[1:]), csv(DAYS.assign(took="Ferry"))):
        assert read(content, ["Ferry", "Tunnel"], as_costs=True).frame["Ferry"].tolist() == DAYS["Ferry"].tolist()


def test_covariates_survive_reshaping():
    days = DAYS.assign(weather=WEATHER, temp=np.arange(40) % 11 + 0.5)
    expected = read(csv(days), covariates=["weather", "temp"]).frame
    for frame in (days.melt(["date", "weather", "temp"]), days.melt("date"), days.set_index("date").T.reset_index()):
        found = read(csv(frame), covariates=["weather", "temp"])
        assert found.frame.equals(expected) and expected.to_numpy().tolist() == days.iloc[:, 1:].to_numpy().tolist()


def test_indices_in_columns_or_header_rows_of_their_own():
    pairs = [(1, 12), (11, 2), (2, 11), (12, 1)]
    names = [f"ship[{start},{end}]" for start, end in pairs]
    values = np.random.default_rng(0).uniform(1, 9, (5, 4)).round(2)
    lines = [
        f"2024-03-0{day + 1},{start},{end},{values[day, place]}\n"
        for day in range(5)
        for place, (start, end) in enumerate(pairs)
    ]
    found = read("date,from,to,cost\n" + "".join(lines), names)
    assert found.values == values.tolist()
    assert "taken to be for 'ship 1 12'" in found.said
    with pytest.raises(ValueError, match="could be for 'ship 1 12' or for 'open 1 12'"):
        read("date,from,to,cost\n" + "".join(lines), names + [name.replace("ship", "open") for name in names])
    found = read("date,buy,,sell,\n,1,2,1,2\n2024-03-01,5,6,7,8\n", ["buy_1", "buy_2", "sell_1", "sell_2"])
    assert found.values == [[5, 6, 7, 8]]


@pytest.mark.parametrize(
    "plans",
    [
        "name,Road,Ferry\nRoad,1,\nFerry,,1\n",
        "name,Road,Ferry\nRoad,1,-\nFerry,\u2013,1\n\nSource: the planners\n",
        "name,Road (km),Ferry (km)\nRoad,1,0\nFerry,0,1\nTotal,1,1\n",
        "plan,variable,amount\nRoad,road,1\nFerry,ferry,1\nFerry,road,0\n",
    ],
)
@pytest.mark.parametrize("line", ["plans.csv trips.csv", "routes.lp trips.csv --decisions plans.csv"])
def test_candidates_as_people_write_them(audit, plans, line):
    write("plans.csv", plans)
    assert failures(audit(line)) == RIGHT


def test_candidates_and_costs_have_units_of_their_own(audit):
    write("plans.csv", "name,Road (t),Ferry (t)\nRoad,1,0\nFerry,0,1\n")
    write("trips.csv", CLEAN.replace("Road,Ferry", "Road (EUR/t),Ferry (€/t)"))
    assert failures(audit("plans.csv trips.csv")) == RIGHT


def test_sideways_candidates(audit):
    write("plans.csv", "variable,Drive,Sail\nRoad,1,\nFerry,,1\n")
    assert failures(audit("plans.csv trips.csv")) == {"Drive": 30, "Sail": 10}


def test_no_rival_is_lost_for_its_name_or_for_being_empty(audit):
    write("plans.csv", "name,Road,Ferry\nMin,1,\nMax,,1\nStay at home today,,\n")
    result = audit("plans.csv trips.csv")
    assert failures(result) == {"Min": 40, "Max": 40, "Stay at home today": 0}
    assert "no entries in 1 row (4:" in result.err


@pytest.mark.parametrize(
    ("plans", "message"),
    [
        ("name,Road,Ferry,tolls\nRoad,1,0,-\nFerry,0,1,50\nBoth,1,1,-\n", "tolls"),
        (workbook([["name", *ROUTES], ["Road", 1, "#DIV/0!"], ["Ferry", 0, 1]]), "#DIV/0!"),
    ],
    ids=["dashes", "a failed formula"],
)
def test_an_entry_of_a_candidate_is_never_dropped(audit, plans, message):
    write("plans.csv", plans)
    result = audit("plans.csv trips.csv")
    assert result.code == 1
    assert message in result.err.splitlines()[-1]


def test_a_new_case_whose_column_nearly_matches_a_covariate(audit):
    write("trips.csv", csv(DAYS.assign(weather=WEATHER, temp=np.arange(40) * 7 % 11)))
    write("new.csv", "weather forecast,temp\nstorm,5\n")
    said = audit("routes.lp trips.csv --new new.csv").err
    assert "Warning: new.csv: the column 'weather forecast' nearly matches 'weather'" in said


def test_standard_input(audit, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(csv(LONG).encode()))))
    assert failures(audit("routes.lp -")) == RIGHT
    assert "only one table" in audit("routes.lp - --new -").err


def test_a_gzipped_file_is_unpacked_only_to_the_limit(monkeypatch):
    monkeypatch.setattr("torchcredo.data.tables.files.MOST_BYTES", 2**20)
    with pytest.raises(ValueError, match="once unpacked, is larger than 1 MiB"):
        read(gzip.compress(b"1,2\n" * 2**20))


@pytest.mark.parametrize(
    "form",
    [
        *["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%B %d, %Y", "%a %d %b %Y"],
        *["%Y-%m-%dT02:00+02:00", "%m/%d/%Y 12:00 AM", "%Y年%m月%d日"],
    ],
)
@pytest.mark.parametrize("order", [np.arange(40)[::-1], np.random.default_rng(0).permutation(40)])
def test_rows_keep_their_dates_however_they_are_sorted(form, order):
    days = DAYS.assign(date=DATES.strftime(form)).iloc[order]
    for frame in (days, days.melt("date"), days.set_index("date").T.rename_axis("date").reset_index()):
        found = read(csv(frame))
        assert found.frame.index.date.tolist() == DATES[order].date.tolist()
        assert found.frame.iloc[by_date(found.frame)].to_numpy().tolist() == COSTS


def test_dates_that_read_both_ways_are_not_guessed():
    text = "day,Road,Ferry\n01/02/2024,1,2\n02/01/2024,3,4\n"
    with pytest.raises(ValueError, match="day-first"):
        by_date(read(text).frame)
    assert by_date(read(text, dates="day-first").frame) == [1, 0]
    assert by_date(read(text, dates="month-first").frame) == [0, 1]


def test_a_time_of_day_joins_its_date():
    frame = read("date,time,Road,Ferry\n2024-03-01,17:30,1,2\n2024-03-01,8:00,3,4\n").frame
    assert list(map(str, frame.index)) == ["2024-03-01 17:30:00", "2024-03-01 08:00:00"]


def test_labels_that_are_no_dates():
    assert list(read(csv(NAMED) + "trip e0,,\n").frame.index) == NAMED["date"].tolist()
    assert read(csv(DAYS[ROUTES])).frame.index.equals(pd.RangeIndex(40))
