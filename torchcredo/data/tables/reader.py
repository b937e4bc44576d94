"""`read_table`, and the reader of the several tables that describe one problem."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ...core.diagnostics import warn
from ...core.files import split_source
from ..checks import check_unused
from ..labels import first_copies
from .files import read_bytes, read_cells
from .frames import label_texts, to_frame
from .layout import arrange, guess_names
from .names import (
    Wanted,
    require_names,
    sort_key,
)
from .numbers import is_number
from .rows import without_summaries
from .series import check_no_days_missing, families, fold, series_in, with_series, with_stems
from .table import Holds, Options, Table, listed

_CHOICES = {
    "per": ("day", "week"),
    "sheets": ("all",),
    "blanks": ("zero", "skip"),
    "dates": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
}


def read_table(
    path: str | os.PathLike[str], columns: Sequence[str] = (), *, covariates: Sequence[str] = (), **options: Any
) -> pd.DataFrame:
    """Read past cases from CSV, TSV, Excel, OpenDocument or Parquet, as the command does.

    The table may be wide, long or sideways. Titles, notes, totals and repeated rows are left out, and numbers and
    dates are read as people write them. Where a file can be read in two ways, an error names the option to give.

    Args:
        path: The file. `book.xlsx#Costs` picks a sheet, and `-` is standard input.
        columns: Names that need a number in every row, such as `problem.scenario_names`. They match whatever their
            case and punctuation, and show where the header is and how the table is laid out.
        covariates: Names of further columns that must be there. Their text becomes categories.
        **options: Any of those in this table.

    | option | meaning |
    | --- | --- |
    | `per="day"`, `"week"` | Fold a series into a row a day or week: `price` becomes `price_0` to `price_23`. |
    | `sheets="all"` | Stack the sheets of a workbook. |
    | `blanks="zero"`, `"skip"` | Read an empty value or a dash as 0, or leave out its case. |
    | `values="cost"` | The column of values in a long table or a series. `"buy=price,sell=-price"` sets two series. |
    | `censored="sold out"` | A column of yes and no. Rows with yes may lack values. |
    | `labels=["date", "hour"]` | The columns that say which case a row is. With `[]`, only dates and ids do. |
    | `dates="day-first"`, `"month-first"` | The order in 01/02/2024, where no cell shows it. |
    | `zone="Europe/Berlin"` | The zone of times that have none, to which the others are converted. |
    | `decimal="point"`, `"comma"` | The decimal mark, where no cell shows it. |
    | `encoding="cp1250"` | The code page of text that is not Unicode. |

    Returns:
        A row for each case. The index holds its date in its own zone, its name, or several such labels; if there are
        none it counts the rows. With `columns` or `covariates` the frame has just those, and otherwise all columns,
        with NaN for gaps. `attrs["notes"]` says what was understood or passed over. `attrs["options"]` holds the
        options with what the file has shown filled in: pass them on to read later files in the same way.

    Raises:
        ValueError: If the file cannot be read, lacks a name, or leaves a doubt. The message gives the place in it.
    """
    notes: list[str] = []
    reader = Reader(notes.append, **options)
    frame = reader.read(os.fspath(path), columns, covariates)
    frame.attrs = {"notes": notes, "options": asdict(reader.options)}
    return frame


class Reader:
    """Reads tables as DataFrames. What the first shows, such as the order of day and month, serves the later ones.

    Args:
        note: Told what was understood or passed over. Doubts are warnings.
        **options: As for `read_table`.

    Attributes:
        contents: The bytes of each file that was read. They are kept because a pipe can be read only once.
    """

    def __init__(self, note: Callable[[str], None], **options: Any) -> None:
        self.note = note
        self.options = Options(**options)
        self.contents: dict[str, bytes] = {}
        for option, choices in _CHOICES.items():
            if options.get(option) not in (None, *choices):
                raise ValueError(f"{option} must be {' or '.join(map(repr, choices))}, not {options[option]!r}.")
        if isinstance(self.options.labels, str):
            self.options.labels = [self.options.labels]
        try:
            ZoneInfo(self.options.zone or "UTC")
        except (KeyError, ValueError, OSError):
            raise ValueError(f"There is no time zone {self.options.zone!r}. Name one like Europe/Berlin.") from None

    def read(
        self,
        source: str,
        columns: Sequence[str] = (),
        covariates: Sequence[str] | Mapping[str, str] = (),
        holds: Holds = "history",
    ) -> pd.DataFrame:
        """`read_table`, or with `holds="cases"` a table of new cases, of which no row is left out for its gaps.

        `covariates` may give each one's kind: "number", "text", "date" or "flag".
        """
        table = self.table(source, columns if columns and holds == "history" else [*columns, *covariates], holds)
        series = series_in(table, columns)
        table = with_series(table, series, series) if holds == "history" else table
        series |= series_in(table, covariates)
        role = "the uncertain values" if holds == "history" else "the known inputs"
        numbers = require_names(table, with_stems(columns, series), role)
        seen = require_names(table, with_stems(covariates, series), "the covariates")
        if not len(table):
            raise ValueError(f"{table.name} has no cases. Give it a header, and a row for each.")
        stems = {name: stem for stem, names in series.items() for name in names}
        kinds = covariates if isinstance(covariates, Mapping) else {}
        kinds = {stems.get(name, name): kind for name, kind in kinds.items() if kind != "date"}
        frame = to_frame(table, numbers, seen, holds, kinds=kinds)
        if holds == "cases":
            return fold(frame[list(numbers | seen)], table, series)
        return past_cases(frame, table, list(numbers), list(seen), series)

    def sheets(self, source: str, wanted: Wanted) -> list[Table]:
        path, sheet = split_source(source)
        name = "standard input" if source == "-" else str(path)
        if name not in self.contents:
            self.contents[name] = read_bytes(None if source == "-" else Path(path))
        cells = read_cells(name, self.contents[name], sheet, wanted, self.options, self.note)
        return [Table(title, cells, grid, self.options, self.note) for title, grid in cells.grids().items()]

    def table(self, source: str, names: Collection[str], holds: Holds) -> Table:
        """With one case a row, and no rows if it holds none of the names. Without names, it goes by its looks."""
        is_series = self.options.per is not None and holds != "decisions"
        wanted = Wanted([*names, *(families(names) if is_series else ())])
        tables = []
        for sheet in self.sheets(source, wanted):
            own = wanted if wanted.names else Wanted(guess_names(sheet))
            table = arrange(sheet, own, holds)
            if is_series and not len(table):
                # A series need not be named like the periods that it sets.
                own = Wanted(guess_names(sheet))
                table = arrange(sheet, own, holds)
            matched = [column for column, title in enumerate(table.header) if own.find(title)]
            values = [column for column in matched if any(map(is_number, table.sample(column)))]
            tables.append(without_summaries(table, values, holds) if len(table) else table)
        return tables[0] if len(tables) == 1 else _stacked(tables, source)


def past_cases(
    frame: pd.DataFrame, table: Table, numbers: list[str], covariates: list[str], series: Mapping[str, list[str]]
) -> pd.DataFrame:
    """Each past case once, with its `numbers` and `covariates`. If there are neither, all columns stay."""
    others = [name for name in covariates if name not in numbers]
    if numbers:
        check_unused(frame.drop(columns=others), numbers, table.name)
    used = numbers + others or list(frame)
    if table.options.censored:
        require_names(table, [table.options.censored], "the marks of censoring")
        used = list(dict.fromkeys([*used, table.options.censored]))
    frame = frame[used]
    frame = fold(frame[first_copies(frame)], table, series)
    repeats = frame.index.duplicated()
    times = frame.index.get_level_values(0)
    if isinstance(times, pd.DatetimeIndex) and 0 < repeats.mean() <= 0.5:
        warn(
            f"{table.name} has several rows for {listed(label_texts(frame.index[repeats].unique()), 3)}, with "
            "different values. Each counts as a case; if some correct others, keep only the last."
        )
    if table.layout == "long":
        check_no_days_missing(times, table.name)
    if isinstance(times, pd.DatetimeIndex):
        first, last = label_texts(times[[times.argmin(), times.argmax()]])
        table.note(f"Dates: {times.name}, from {first} to {last}.")
    return frame


def _stacked(tables: list[Table], name: str) -> Table:
    """One under the other. A column that some lack is empty there."""
    places: dict[tuple[str, int], tuple[int, str]] = {}
    columns = []
    for table in tables:
        keys = pd.Series(map(sort_key, table.header))
        pairs = zip(zip(keys, keys.groupby(keys).cumcount(), strict=True), table.header, strict=True)
        columns.append([places.setdefault(key, (len(places), title))[0] for key, title in pairs])
    grids = [np.zeros((len(table), len(places)), dtype=np.int32) for table in tables]
    for grid, table, own in zip(grids, tables, columns, strict=True):
        grid[:, own] = table.grid
    return replace(tables[0], name=name, header=[title for _, title in places.values()], grid=np.vstack(grids))
