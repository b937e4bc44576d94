import io
import re
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.cli import conftest

CLEAN = "date,Café Nord,Süd\n2024-01-15,1204.5,980\n2024-01-16,-3.25,12980.75\n"
NAMES, VALUES = ["Café_Nord", "Süd"], [[1204.5, 980], [-3.25, 12980.75]]


def read(content, names=("a", "b"), **options):
    found = conftest.read(content, names, **options)
    return found.values, found


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


SAVED = {
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{codec: CLEAN.encode(codec) for codec in ("cp1252", "cp850", "mac_roman")},
    "a stray cp1252 letter": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n \n")},
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "nameless date": CLEAN.removeprefix("date"),
    "title": "Costs of Café Nord, Süd and others; 2024\nExported:,2024-02-01\n\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "other order and case": "SÜD,cafe\u0301nord\n980,1204.5\n12980.75,-3.25",
    "dollars": 'Café Nord,Süd\n"$1,204.50",$980\n($3.25),"USD 12,980.75"\n',
    "euros": "Café Nord;Süd\n1.204,50 €;980,- €\n-3,25 €;12\xa0980,75 €\n".encode("cp1252"),
    "excel": workbook(
        Cover=[["Costs"]], Data=[["Title"], [], [None, *NAMES], [None, 1204.5, "980"], ["x", *VALUES[1]]]
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(form):
    values, messages = read(SAVED[form], NAMES)
    assert (values, messages.warnings) == (VALUES, [])


@pytest.mark.parametrize(
    ("codec", "names"),
    [
        ("cp1251", ["Север", "Юг"]),
        ("cp1250", ["Łódź", "Plzeň"]),
        ("cp932", ["東京", "大阪"]),
        ("gbk", ["北京", "上海"]),
    ],
)
def test_the_code_page_is_the_one_that_spells_the_variables(codec, names):
    values, messages = read(f"{names[0]},{names[1]}\n1,2\n".encode(codec), names)
    assert values == [[1, 2]]
    assert "encoding=" in messages.notes[0]


def test_a_named_code_page_is_used():
    assert read("a,town\n1,Plzeň\n2,Plzeň\n".encode("cp1250"), [], encoding="cp1250")[0] == [[1, "Plzeň"], [2, "Plzeň"]]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("1,234,567", 1234567), ("1.234.567", 1234567), ("1'234.5", 1234.5), ("12,34,567.5", 1234567.5)],
        *[("0,125", 0.125), ("0.125", 0.125), ("1234,567", 1234.567), (".5", 0.5), ("1,5E-3", 0.0015), ("+2", 2)],
        *[("\u22124", -4), ("4.5-", -4.5), ("-$4", -4), ("$-4", -4), ("$ (4)", -4), ("$ -", 0), ("12,-", 12)],
        *[("\uff11\uff12", 12), ("12.5%", 0.125), ("R$ 3,50", 3.5), ("7 zł", 7)],
    ],
)
def test_numbers(cell, value):
    assert read(f"a\n{cell}\n", ["a"])[0] == [[value]]


@pytest.mark.parametrize(
    "cell",
    [
        "nan",
        "inf",
        "1e999",
        "n/a",
        "#DIV/0!",
        "-",
        "10²",
        "1_000",
        "1 2",
        "1,23,4",
        "2024-01-05",
        "5k",
        "1$2",
        "--1",
        "$",
    ],
)
def test_what_is_not_a_number_is_named_with_its_place(cell):
    with pytest.raises(ValueError, match=rf"t.csv, row 5, column 'b' holds '{re.escape(cell)}'"):
        read(f"Title\na;b\n1;2\n\n3;{cell}\n")


def test_formatted_random_numbers_come_back():
    random = np.random.default_rng(0)
    values = (random.normal(size=(60, 2)) * 10.0 ** random.integers(0, 9, (60, 2))).round(3).tolist()
    for group, mark in [(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]:
        style = {ord(","): group, ord("."): mark}
        lines = ["\t".join(f"{value:,.3f}".translate(style) for value in row) for row in values]
        assert read("\n".join(["a\tb", *lines]))[0] == values


@pytest.mark.parametrize("text", ["a;b\n7;1.234\n", "a;b\n7;1,234\n", "a\tb\n7\t1,234\n"])
def test_a_doubtful_decimal_mark_needs_an_option(text):
    with pytest.raises(ValueError, match=r"t.csv, row 2, column 'b'.*decimal="):
        read(text)
    found = [read(text, decimal=mark)[0][0][1] for mark in ("point", "comma")]
    assert found == ([1.234, 1234] if "." in text else [1234, 1.234])


def test_other_cells_or_commas_between_fields_settle_the_decimal_mark():
    assert read("a;b\n7,5;1.234\n")[0] == [[7.5, 1234]]
    assert read("a;b\n7.5;1.234\n", decimal="comma")[0] == [[7.5, 1.234]]
    values, messages = read("a,b\n7,1.234\n")
    assert (values, messages.warnings) == ([[7, 1.234]], [])
    values, messages = read('a,b\n7,"1,234"\n')
    assert values == [[7, 1234]]
    assert "row 2, column 'b'" in messages.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,\n", "row 2, column 'b' is empty"),
        ("a,b,c\n1,2,3\n,7,\n", "row 3, column 'a' is empty"),
        ("a;b\n1,5;2\n3;4.5\n", "row 2, column 'a'.*decimal comma.*row 3, column 'b'"),
        ("a,b\n$1,€2\n", "column 'b' holds '€2'.*one unit"),
        ("a,b\n5%,1\n6,1\n", "row 3, column 'a'.*one unit"),
        ("a,b,note\n1,2,\n1,234,5,\n", "row 3 has 4 fields but the header has 3"),
        ('a,b,note\n1,2,"ok\n3,4,\n5,6,fine"\n7,8,\n', "row 2 opens a quote"),
        ('a,b,note\n1,2,"ok\n3,4,', "row 2 opens a quote"),
        ('a,b\n1,"2\n' + "3,4\n" * 40_000, "row 2 has a field of over"),
        ("1,2\na,b\n3,4\n", "row 1 looks like data"),
        ("a,b\n1,2\nb,a\n3,4\n", "row 3, column 'a' holds 'b'"),
        ("a,b,A\n1,2,3\n", "'a' and 'A' both match 'a'"),
        ("x,a (plan)\n1,2\n", r"no column for any of the variables a, b.*Is 'a \(plan\)' meant to be 'a'"),
        ("a,b\n", "no rows below its header"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\x01", "not a table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "cannot be read as an Excel"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "row 2 is not valid utf-16"),
        (workbook(S=[["a", "b"], [1, 2]])[:900], "cannot be read as an Excel"),
        (workbook(S=[["a", "b"], [1, "=A2"]]), "row 2, column 'b' holds '#NO STORED VALUE!'"),
        (workbook(S=[["a", "b"], [1, 2], ["#REF!", "#REF!"], [3, 4]]), "row 3, column 'a' holds '#REF!'"),
        (workbook(S=[["a", "b"], [1, True]]), "row 2, column 'b' holds 'True'"),
        (b"PAR1\x15\x00", "cannot be read as a Parquet file"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(content, message):
    with pytest.raises(ValueError, match=f"t.csv.*{message}"):
        read(content, as_costs=True)


def test_no_row_is_left_out_silently():
    values, messages = read('Title\nday,a,b\n"two\nlines",1,2\n\ntue,3,4\nTotal,4,6\n')
    assert values == [[1, 2], [3, 4]]
    assert "1 row above the header" in messages.notes[0]
    assert "1 blank row (5)" in messages.notes[1]
    assert "left out 1 row (7: 'Total')" in messages.warnings[0]


@pytest.mark.parametrize(
    ("text", "rows", "warning"),
    [
        ("a,b\n1,2\n3,4\n5,1\n9,7\n", 4, "row 5 is the sum"),
        ("d,a,b\nx,1,2\nQ1 total,1,2\ny,3,4\n", 3, "kept 1 row (3: 'Q1 total')"),
        ("a,b,c\n1,2,3\n4,5\n", 2, "fewer fields than its header in 1 row (3)"),
        ("d,a,b\naverage,1,2\nhigh,5,5\naverage,3,4\n", 3, ""),
    ],
)
def test_suspect_rows_are_kept_with_a_warning(text, rows, warning):
    values, messages = read(text, as_costs=True)
    assert len(values) == rows
    assert [warning in given for given in messages.warnings] == [True] * bool(warning)


def test_indices_are_not_run_together():
    assert read("x_11_1,x_1_11\n1,2\n", ["x_1_11", "x_11_1"])[0] == [[2, 1]]
    with pytest.raises(ValueError, match="no column for the uncertain values"):
        read("x111\n1\n", ["x_1_11", "x_11_1"])


def test_sheets():
    Path("b.xlsx").write_bytes(workbook(Old=[["a", "b"], [1, 2]], New=[["a", "b"], [3, 4]]))
    assert read(None, name="b.xlsx#New")[0] == [[3, 4]]
    with pytest.raises(ValueError, match="several sheets that fit: Old, New"):
        read(None, name="b.xlsx")
    with pytest.raises(ValueError, match="no sheet 'Next'"):
        read(None, name="b.xlsx#Next")


def test_a_sheet_that_understates_its_size_loses_no_row():
    source = zipfile.ZipFile(io.BytesIO(workbook(S=[["a", "b"], [1, 2], [3, 4]])))
    assert b'ref="A1:B3"' in source.read("xl/worksheets/sheet1.xml")
    with zipfile.ZipFile("b.xlsx", "w") as target:
        for part in source.namelist():
            target.writestr(part, source.read(part).replace(b'ref="A1:B3"', b'ref="A1:B2"'))
    assert read(None, name="b.xlsx")[0] == [[1, 2], [3, 4]]


def test_parquet():
    frame = pd.DataFrame({"a": np.float32([0.1, 2]), "b": [Decimal("1.234"), Decimal("5.000")]})
    frame.set_index(pd.date_range("2024-01-01", periods=2, tz="UTC")).to_parquet("t.parquet")
    assert read(None, name="t.parquet")[0] == [[0.1, 1.234], [2, 5]]
    frame.assign(a=[1, None]).to_parquet("t.parquet")
    with pytest.raises(ValueError, match="row 2, column 'a' is empty"):
        read(None, name="t.parquet")


def test_limits():
    with pytest.raises(ValueError, match="more than 2,000,000 rows"):
        read("a\n" + "1\n" * 2_000_001)
    with pytest.raises(ValueError, match="more than 20,000,000 cells"):
        read("a,b\n" + "1,2\n" * 200 + ("," * 20_000 + "\n") * 1_000)
    pd.DataFrame({"a": np.zeros(2_000_001)}).to_parquet("t.parquet")
    with pytest.raises(ValueError, match="more than 2,000,000 rows"):
        read(None, name="t.parquet")
    with open("t.csv", "wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="larger than 256 MiB"):
        read(None)
