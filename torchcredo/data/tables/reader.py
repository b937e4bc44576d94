"""`read_table`, and the reader of the several tables that describe one problem."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ...core.diagnostics import silenced, warn
from ...core.files import split_source
from ..checks import check_unused
from ..labels import first_copies, is_identifier
from .dates import date_columns
from .files import read_bytes, read_cells
from .frames import label_texts, to_frame
from .layout import arrange, guess_names
from .long import check_no_days_missing, column_named, counts_periods, families, fold
from .names import (
    SPELT_OUT,
    Wanted,
    match_names,
    name_key,
    near_matches,
    require_names,
    sort_key,
    split_unit,
    without_serial,
    words_of,
)
from .numbers import holds_numbers, is_blank, is_number, read_numbers
from .rows import without_summaries
from .table import SEARCHED_ROWS, Holds, Options, Table, as_label, counted, listed

_CHOICES = {
    "per": ("day", "week"),
    "sheets": ("all",),
    "blanks": ("zero", "skip"),
    "dates": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
}
_PLAN_TITLES = {"name", "label", "id", "plan", "decision", "option", "candidate"}
_FIXED_COST_TITLES = {"fixedcost", "fixedcosts", "fixedcharge", "fixedfee", "fixed"}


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
        hashes: The SHA-256 of each file that was read.
    """

    def __init__(self, note: Callable[[str], None], **options: Any) -> None:
        self.note = note
        self.options = Options(**options)
        self.hashes: dict[str, str] = {}
        self._contents: dict[str, bytes] = {}
        self._histories: set[str] = set()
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

        `covariates` may give each one's kind: "number", "text", "flag", or "" to let its cells decide.
        """
        table = self._table(source, columns if columns and holds == "history" else [*columns, *covariates], holds)
        series = self._series(table, columns)
        table = self._with_series(table, series, series) if holds == "history" else table
        series |= self._series(table, covariates)
        role = "the uncertain values" if holds == "history" else "the known inputs"
        numbers = require_names(table, _with_stems(columns, series), role)
        seen = require_names(table, _with_stems(covariates, series), "the covariates")
        if not len(table):
            raise ValueError(f"{table.name} has no cases. Give it a header, and a row for each.")
        stems = {name: stem for stem, names in series.items() for name in names}
        kinds = covariates if isinstance(covariates, Mapping) else {}
        kinds = {stems.get(name, name): kind for name, kind in kinds.items() if kind}
        frame = to_frame(table, numbers, seen, holds, kinds=kinds)
        if holds == "cases":
            return self._folded(frame[list(numbers | seen)], table, series)
        if numbers:
            check_unused(frame.drop(columns=[name for name in seen if name not in numbers]), list(numbers), table.name)
        return self._past(frame, table, list(numbers | seen) or list(frame), series)

    def history(
        self,
        source: str,
        costs: Mapping[str, float],
        sides: Sequence[str] = (),
        *,
        known: Sequence[str] = (),
        covariates: Sequence[str] = (),
        new: str | None = None,
        keep_costs: bool = False,
    ) -> dict[str, pd.DataFrame]:
        """The past cases of a model, whose costs and right-hand sides are uncertain where the table has a column.

        Args:
            source: The table.
            costs: The model's own cost of each variable.
            sides: The names of its constraints.
            known: Those of either kind that are known before deciding.
            covariates: The columns that a scenario model sees.
            new: A table of new cases. The covariates are then the columns that it shares with this one.
            keep_costs: Whether a variable may keep the model's cost although an unused column nearly matches it.

        Returns:
            The frame `y`, and those of `x`, `known` and `censored` that there are.
        """
        self._histories.add(source)
        table = self._table(source, [*costs, *sides], "history")
        series = self._series(table, [*costs, *sides])
        priced = [stem for stem, names in series.items() if any(map(costs.get, names))]
        table = self._with_series(table, series, priced or series, covariates)
        variables, constraints, fixed = (_with_stems(names, series) for names in (costs, sides, known))
        found = match_names(table, variables)
        constraints += [title for title in table.header if SPELT_OUT.fullmatch(title)]
        numbers = found | _side_columns(table, constraints, found, covariates, fixed)
        if not numbers:
            _refuse_unmatched(table, variables, constraints)
        require_names(table, [name for name in fixed if name not in numbers], "the known inputs")
        uncertain = [name for name in numbers if name not in fixed]
        if not uncertain:
            raise ValueError(f"Every column of {table.name} that the model uses is known, so nothing is uncertain.")
        if new is None:
            seen = list(require_names(table, covariates, "the covariates").values())
        else:
            seen = _shared_columns(table, self._table(new, table.header, "cases"), numbers, uncertain, list(found))
        if both := [table.header[column] for name in uncertain if (column := numbers[name]) in seen]:
            raise ValueError(
                f"{listed(both)} cannot be both a cost and a covariate: a covariate is known before deciding. Leave "
                "it out of the covariates."
            )
        # In the order of their names, so that the order of a file's columns changes no result.
        names = {column: name for name, column in numbers.items()}
        seen.sort(key=lambda column: sort_key(table.header[column]))
        contexts = {names.get(column, table.header[column]): column for column in seen}
        unused = sorted({*table.filled_columns()} - {*names, *seen, column_named(table, self.options.censored)})
        _check_near_misses(table, unused, seen if new else [], variables, constraints, numbers, refuse=not keep_costs)
        frame = to_frame(table, numbers, contexts, "history", costs=found)
        check_unused(frame.drop(columns=[name for name in contexts if name not in numbers]), list(numbers), table.name)
        _check_last_row(frame[uncertain].to_numpy(), table)
        roles = {
            "Costs": [table.title(numbers[name]) for name in found],
            "Right-hand sides": [table.title(numbers[name]) for name in numbers if name not in found],
            "Known before deciding": [table.title(numbers[name]) for name in fixed],
            "Covariates": [_described(frame[name]) for name in contexts],
            "Unused": [table.title(column) for column in unused],
        }
        for role, titles in roles.items():
            if titles or role in ("Covariates", "Unused"):
                self.note(f"{role}: {listed(titles)}.")
        _say_certain_costs(table, costs, {name for stem in found for name in series.get(stem, [stem])})
        frame = self._past(frame, table, list(numbers | contexts), series)

        def part(stems: Iterable[str]) -> list[str]:
            folded = (series.get(stem) or families(frame.columns).get(stem, []) for stem in stems)
            return [
                name for stem, own in zip(stems, folded, strict=True) for name in ([stem] if stem in frame else own)
            ]

        parts = {"y": [name for name in part(uncertain) if name not in known], "x": part(contexts), "known": known}
        tables = {role: frame[list(columns)] for role, columns in parts.items() if columns}
        return tables | ({"censored": frame[self.options.censored]} if self.options.censored else {})

    def forecasts(
        self, source: str, columns: Sequence[str], members: Sequence[str] = (), past: pd.DataFrame | None = None
    ) -> list[pd.DataFrame]:
        """A frame `[cases, columns]` for each member of an ensemble, from a row for each case and member.

        Args:
            source: The table.
            columns: The uncertain values.
            members: If the forecasts are of one column, the titles or patterns of columns that are each a member.
                If this is the history's own file, they are by default all its other columns of numbers.
            past: The history's outcomes, which the forecasts are checked against.
        """
        if source in self._histories and not members:
            members = ["*"]
        table = self._table(source, columns, "history", guess=bool(members))
        series = self._series(table, columns)
        wanted = _with_stems(columns, series)
        if members:
            table = _members_as_rows(table, wanted, members)
        table = self._with_series(table, series, series)
        frame = to_frame(table, require_names(table, wanted, "the uncertain values"), {}, "history")
        labels = self.options.labels or ["date"]
        if not label_texts(frame.index) or frame.index.nlevels < len(labels):
            raise ValueError(
                f"{table.name} has no column {listed(labels)!r} to say which case each member is for. Name it as in "
                "the history."
            )
        levels = list(range(frame.index.nlevels))
        # Rows may come in any order if a column says which member each is.
        if named := [title for title in frame if "member" in words_of(title)]:
            frame = frame.sort_values(named[0], kind="stable")
        member = pd.Index(frame.groupby(level=levels, dropna=False).cumcount(), name="member")
        if self.options.per:
            with silenced():
                frame = self._folded(frame[wanted].set_index(member, append=True), table, series)
            frame = frame.droplevel(-1)
        sizes = Counter(label_texts(frame.index))
        ((size, _),) = Counter(sizes.values()).most_common(1)
        if others := [label for label, count in sizes.items() if count != size]:
            raise ValueError(
                f"{table.name} has {counted(sizes[others[0]], 'member')} for the case {others[0]!r}, but {size:,} for "
                "most. Give every case the same number."
            )
        self.note(f"Forecasts: {counted(size, 'member')} for each of {counted(len(sizes), 'case')} in {table.name}.")
        rows = np.argsort(frame.index.factorize()[0], kind="stable").reshape(-1, size)
        ensemble = [frame[list(columns)].iloc[own] for own in rows.T]
        if past is not None:
            _check_against_outcomes(ensemble, past, table.name)
        return ensemble

    def variables(self, source: str, history: str) -> tuple[list[str], list[str]]:
        """The variables of a model that is a table of candidates, and those of them that are a fixed cost.

        They are its columns of numbers. Each but a fixed cost needs a column in the `history`.
        """
        quiet = Reader(lambda _: None, **asdict(self.options) | {"sheets": "all"})
        quiet._contents = self._contents
        with silenced():
            words = {word for sheet in quiet._sheets(source, Wanted([])) for word in _possible_names(sheet)}
            quiet.options.sheets = self.options.sheets
            past = quiet._table(history, sorted(words), "history")
            table = quiet._table(source, [] if self.options.per else past.header, "decisions")
        if not len(table):
            require_names(past, list(filter(None, table.header)), f"any of {table.name}'s columns", every=False)
            raise ValueError(f"{table.name} has no header that matches {past.name}. Name the columns alike in both.")
        numeric = [column for column in table.filled_columns() if holds_numbers(table.sample(column))]
        if nameless := [column for column in numeric if column and not table.header[column]]:
            raise ValueError(f"{table.name}, {table.title(nameless[0])} has numbers. Name it like its cost.")
        titles = {
            column: title for column, title in enumerate(table.header) if name_key(title) not in {"", *_PLAN_TITLES}
        }
        # An amount and its cost have different units, as in "Steel (t)" and "Steel (EUR/t)".
        matched = match_names(past, list(titles.values()))
        titles = {column: title if title in matched else split_unit(title)[0] for column, title in titles.items()}
        matched = match_names(past, list(titles.values()))
        priced = {name for name, column in matched.items() if holds_numbers(past.sample(column))}
        names = sorted(
            {title for column, title in titles.items() if title in priced or column in numeric}, key=sort_key
        )
        fixed = [name for name in names if name not in priced and name_key(split_unit(name)[0]) in _FIXED_COST_TITLES]
        if len(fixed) == len(names):
            raise ValueError(f"{table.name} has no column of numbers. Give it a column for each variable.")
        if not self.options.per:
            require_names(past, [name for name in names if name not in fixed], f"{table.name}'s variables")
        return names, fixed

    def plans(self, source: str, variables: Sequence[str]) -> pd.DataFrame:
        """Decisions, one a row, indexed by their names, which may be empty. `attrs["places"]` says where each is."""
        table = self._table(source, variables, "decisions")
        found = require_names(table, variables, "any of the variables", every=False)
        others = sorted({*table.filled_columns()} - {*found.values()})
        numeric = [column for column in others if holds_numbers(table.sample(column))]
        titled = [column for column in others if name_key(table.header[column]) in _PLAN_TITLES]
        texts = [column for column in others if column not in numeric and not table.each(column, is_blank).all()]
        nameless = [0] if 0 in others and not table.header[0] else []
        label = next(iter([column for column in titled if column in texts] + titled + texts + nameless), None)
        others = [column for column in others if column != label]
        if missing := [name for name in variables if name not in found]:
            near = near_matches([table.header[column] for column in others], missing)
            if strays := [column for column in others if table.header[column] in near or column in numeric]:
                raise ValueError(
                    f"{table.name}, column {table.titles(strays[:1])} matches no variable, and {listed(missing, 6)} "
                    "has no column. Rename it or remove it."
                )
            warn(f"{table.name} has no column for {listed(missing)}, taken to be 0 in every decision.")
        if others:
            self.note(f"{table.name}: unused: {table.titles(others)}.")
        columns = list(found.values())
        points, _ = read_numbers(table, columns, zeros=columns)
        for row, place in np.argwhere(np.isnan(points))[:1]:
            raise ValueError(f"{table.quote(row, columns[place])}, which is not a number. Correct it.")
        if len(empty := np.flatnonzero(~table.filled[:, columns].any(1))):
            warn(
                f"{table.name} has no entries in {table.named(empty)}, taken to be the decision to do nothing. Write a "
                "0 there to confirm that, or remove it if it is a heading."
            )
        names = [""] * len(table) if label is None else table.each(label, as_label).tolist()
        frame = pd.DataFrame(points, names, list(found)).reindex(columns=variables, fill_value=0.0)
        frame.attrs["places"] = [f"{table.name}, {table.line} {row}" for row in table.numbers(np.arange(len(table)))]
        return frame

    def _sheets(self, source: str, wanted: Wanted) -> list[Table]:
        path, sheet = split_source(source)
        name = "standard input" if source == "-" else str(path)
        # Kept, because a pipe can be read only once.
        if name not in self._contents:
            self._contents[name] = read_bytes(None if source == "-" else Path(path))
        if name not in self.hashes:
            self.hashes[name] = hashlib.sha256(self._contents[name]).hexdigest()
        cells = read_cells(name, self._contents[name], sheet, wanted, self.options, self.note)
        return [Table(title, cells, grid, self.options, self.note) for title, grid in cells.grids().items()]

    def _table(self, source: str, names: Collection[str], holds: Holds, guess: bool = False) -> Table:
        """With one case a row, and no rows if it holds none of the names. Without names, it goes by its looks."""
        is_series = self.options.per is not None and holds != "decisions"
        wanted = Wanted([*names, *(families(names) if is_series else ())])
        tables = []
        for sheet in self._sheets(source, wanted):
            own = Wanted([*wanted.names, *guess_names(sheet)]) if guess or is_series or not wanted.names else wanted
            table = arrange(sheet, own, holds)
            matched = [column for column, title in enumerate(table.header) if own.find(title)]
            values = [column for column in matched if any(map(is_number, table.sample(column)))]
            tables.append(without_summaries(table, values, holds) if len(table) else table)
        return tables[0] if len(tables) == 1 else _stacked(tables, source)

    def _series(self, table: Table, names: Collection[str]) -> dict[str, list[str]]:
        """The families of names that folding is to fill, since they have no columns of their own."""
        if self.options.per is None:
            return {}
        found = match_names(table, list(names))
        return {stem: own for stem, own in families(names).items() if found.keys().isdisjoint(own)}

    def _with_series(
        self, table: Table, series: Collection[str], likely: Collection[str], covariates: Sequence[str] = ()
    ) -> Table:
        """With the columns that the option `values` picks named after their families. It fills in that option."""
        values = self.options.values
        if not series:
            return table
        if "=" not in (values or ""):
            columns = list(match_names(table, [values] if values else []).values())
            taken = match_names(table, list(series)).values()
            if taken and set(taken).issuperset(columns):
                return table
            columns = columns or _columns_of_numbers(table, match_names(table, covariates).values())
            if len(columns) != 1 or len(likely) != 1:
                raise ValueError(
                    f"{table.name} has the series {table.titles(columns)}, and the model has periods of "
                    f'{listed(list(likely))}. Say which sets which, as in values="{next(iter(likely))}=COLUMN". '
                    "Separate several by commas, and put a minus sign before a column that is to be negated."
                )
            values = self.options.values = f"{next(iter(likely))}={table.header[columns[0]]}"
        header, sources, negated = list(table.header), list(range(table.width)), set()
        for stem, _, title in (part.strip().partition("=") for part in str(values).split(",")):
            if name_key(stem) not in map(name_key, series):
                raise ValueError(f"The model has no periods of {stem!r}, only of {listed(list(series))}. Use those.")
            if (column := column_named(table, title.strip().removeprefix("-"))) is not None:
                self.note(f"{table.name}: {title.strip()!r} sets the periods of {stem!r}.")
                negated |= {len(header)} if title.strip().startswith("-") else set()
                header.append(stem.strip())
                sources.append(column)
        kept = [
            place
            for place, column in enumerate(sources)
            if place >= table.width or column not in sources[table.width :]
        ]
        return replace(
            table,
            header=[header[place] for place in kept],
            grid=table.grid[:, [sources[place] for place in kept]],
            negated=frozenset(map(kept.index, negated)),
        )

    def _past(
        self, frame: pd.DataFrame, table: Table, used: list[str], series: Mapping[str, list[str]]
    ) -> pd.DataFrame:
        """The `used` columns of past cases, each case once."""
        if self.options.censored:
            require_names(table, [self.options.censored], "the marks of censoring")
            used = list(dict.fromkeys([*used, self.options.censored]))
        frame = frame[used]
        frame = self._folded(frame[first_copies(frame)], table, series)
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
            self.note(f"Dates: {times.name}, from {first} to {last}.")
        return frame

    def _folded(self, frame: pd.DataFrame, table: Table, series: Mapping[str, list[str]]) -> pd.DataFrame:
        if self.options.per is None:
            return frame
        names = {stem: own for stem, own in series.items() if stem in frame}
        return fold(frame, self.options.per, names, table.name, self.note)


def _with_stems(names: Iterable[str], series: Mapping[str, list[str]]) -> list[str]:
    """With one stem in place of each of the `series`."""
    stems = {name: stem for stem, own in series.items() for name in own}
    return list(dict.fromkeys(stems.get(name, name) for name in names))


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


def _columns_of_numbers(table: Table, taken: Collection[int | None] = ()) -> list[int]:
    """Those that hold values, unlike dates, the numbers of periods and members, and marks of censoring."""
    taken = {*taken, *date_columns(table), column_named(table, table.options.censored)}
    titled = [column for column, title in enumerate(table.header) if title and column not in taken]
    counts = {column for column in titled if all(map(str.isdecimal, table.sample(column)))}
    counts = {
        column
        for column in counts
        if counts_periods(table.header[column]) or name_key(table.header[column]) == "member"
    }
    return [column for column in titled if column not in counts and holds_numbers(table.sample(column))]


def _members_as_rows(table: Table, wanted: list[str], patterns: Sequence[str]) -> Table:
    """From a column for each member, of one value or series, to a row for each."""
    titles = {part.partition("=")[2].strip().removeprefix("-") for part in (table.options.values or "").split(",")}
    title, *others = titles - {""} or wanted
    if others:
        raise ValueError(f"Members can be columns of {table.name} only if one column is uncertain. Give each a row.")
    outcomes = column_named(table, title)
    numeric = _columns_of_numbers(table, [outcomes])
    folded = [pattern.casefold() for pattern in patterns or ["*"]]
    members = [column for column in numeric if any(fnmatchcase(table.header[column].casefold(), p) for p in folded)]
    if not members:
        raise ValueError(f"{table.name} has no column of a member. Those with numbers are {table.titles(numeric)}.")
    read_numbers(table, members)
    table.note(f"{table.name}: the members are the columns {table.titles(members)}.")
    kept = [column for column in range(table.width) if column not in (*numeric, outcomes)]
    grid = np.vstack([table.grid[:, [*kept, member]] for member in members])
    return replace(table, header=[*(table.header[column] for column in kept), title], grid=grid)


def _check_against_outcomes(ensemble: list[pd.DataFrame], past: pd.DataFrame, source: str) -> None:
    labels = label_texts(past.index)
    if not labels or not past.index.is_unique:
        raise ValueError("Forecasts need a date or a name of its own for each past case. Add that to both files.")
    places = ensemble[0].index.get_indexer(past.index)
    lacking = [label for label, place in zip(labels, places, strict=True) if place < 0]
    if len(lacking) == len(labels):
        first = label_texts(ensemble[0].index[:3])
        raise ValueError(f"{source} has no forecast for {listed(lacking, 5)}. The cases there begin {listed(first)}.")
    if lacking:
        warn(
            f"{source} has no forecast for {counted(len(lacking), 'past case')}, which are left out: "
            f"{listed(lacking, 5)}. If those were harder than the others, the risk is too low."
        )
    outcomes = past.to_numpy()[places >= 0]
    if any(np.array_equal(member.to_numpy()[places[places >= 0]], outcomes) for member in ensemble):
        warn(
            f"A member in {source} equals the outcome in every past case, so it can be no forecast, and the risk is "
            'too low. Remove it, or name the columns of the members with members="A,B*".'
        )


def _possible_names(sheet: Table) -> set[str]:
    """Texts among which a table's names must be: those above or before a number."""
    top = sheet.rows()
    numeric = [
        any(is_number(cell) or (cell and is_blank(cell)) for cell in sheet.sample(column))
        for column in range(sheet.width)
    ]
    texts = {cell for row in top for column, cell in enumerate(row) if column or numeric[0]}
    for column in range(min(sheet.width, SEARCHED_ROWS)):
        texts.update(sheet.column(column).unique().to_pylist() if any(numeric[column + 1 :]) else ())
    # Names can be numbers too, such as the hours of a day.
    widest = max(top, key=lambda row: sum(map(bool, row[1:])))
    return {*widest, *(text for text in texts if not is_number(text) and not is_blank(text))}


def _side_columns(
    table: Table, constraints: Sequence[str], costs: dict[str, int], covariates: Sequence[str], known: Sequence[str]
) -> dict[str, int]:
    """A column that a variable has taken, or that is named as a covariate, is no right-hand side."""
    named = match_names(table, covariates).values()
    sides = {}
    for name, column in match_names(table, [name for name in constraints if name not in costs], costs.values()).items():
        if column in named and name not in known:
            warn(
                f"{table.name}: {table.title(column)!r} is named like a constraint, but as a covariate it leaves the "
                f'model\'s right-hand side as it is. To set that too, give known="{name}".'
            )
        elif holds_numbers(cells := table.sample(column)) or not any(cells):
            sides[name] = column
    return sides


def _refuse_unmatched(table: Table, variables: Sequence[str], constraints: Sequence[str]) -> None:
    # A hint at a variable alone could turn demands into costs.
    for title, name in near_matches(list(filter(None, table.header)), constraints).items():
        raise ValueError(
            f"{table.name} has no column for any of the variables or constraints. If {title!r} holds the right-hand "
            f"side of the constraint {name!r}, name it so; if it holds a cost, name it like that variable."
        )
    require_names(table, variables, "any of the variables", every=False)


def _shared_columns(
    table: Table, new: Table, numbers: dict[str, int], uncertain: list[str], costs: list[str]
) -> list[int]:
    """The covariates that a table of `new` cases has. Dates, names and running numbers only say which case a row is."""
    titles = list(filter(None, new.header))
    shared = match_names(table, titles)
    others = {*numbers.values(), *date_columns(table), column_named(table, table.options.censored)}
    columns = [column for column in shared.values() if column not in others and not _labels_the_rows(table, column)]
    if not columns and len(uncertain) == len(numbers):
        raise ValueError(
            f"{new.name} shares no covariate with {table.name}. Give both the same columns of what is known before "
            "deciding, or leave out the new cases."
        )
    spare = [title for column, title in enumerate(table.header) if column not in (*shared.values(), *numbers.values())]
    for title, name in near_matches([title for title in titles if title not in shared], spare).items():
        warn(
            f"{new.name}: the column {title!r} nearly matches {name!r} in {table.name}, but neither is used. If they "
            "are one covariate, name them alike; until then the risk of a case ignores it."
        )
    if sides := list(match_names(new, [name for name in uncertain if name not in costs])):
        warn(
            f"{new.name} has a column for {listed(sides, 6)}, which is taken as uncertain and so is not read there. "
            "If it is known before deciding, name it in known=NAME."
        )
    return columns


def _labels_the_rows(table: Table, column: int) -> bool:
    cells = table.column(column).to_pandas()
    if table.options.per and counts_periods(table.header[column]):
        return True
    if not holds_numbers(table.sample(column)):
        return is_identifier(cells.str.casefold())
    return len(cells) > 5 and cells.str.isdecimal().all() and (cells.astype(float).diff()[1:] == 1).all()


def _check_near_misses(
    table: Table,
    unused: list[int],
    covariates: list[int],
    variables: Sequence[str],
    constraints: Sequence[str],
    found: Collection[str],
    *,
    refuse: bool,
) -> None:
    """The value in a model file is often a placeholder, so a misspelt column would leave the risk far too low."""
    dates = date_columns(table, set(range(table.width)).difference(unused))
    titles = {table.header[column]: column for column in (*unused, *covariates) if column not in dates}
    numeric = [title for title, column in titles.items() if column in unused and holds_numbers(table.sample(column))]
    for title, name in near_matches(list(titles), [name for name in variables if name not in found]).items():
        doubt = f"{table.name}: the column {title!r} nearly matches the variable {name!r}, but is not used as its cost."
        if refuse and titles[title] in unused and any(map(str.isdigit, "".join(table.sample(titles[title])))):
            raise ValueError(
                f"{doubt} If it should be, rename it. If not, give keep_costs=True to take the model file's cost as "
                "certain."
            )
        warn(f"{doubt} If it should be, rename it; until then the risk may be too low.")
    for title, name in near_matches(numeric, [name for name in constraints if name not in found]).items():
        warn(
            f"{table.name}: the column {title!r} nearly matches the constraint {name!r}, but is not used as its "
            "right-hand side. If it should be, rename it; until then the risk may be too low."
        )
    _check_kin(table, constraints, found, "right-hand side")
    if not all(_labels_the_rows(table, titles[title]) for title in numeric):
        _check_kin(table, variables, found, "cost")


def _check_kin(table: Table, names: Sequence[str], found: Collection[str], kind: str) -> None:
    """A name with no column is suspect if most of those that differ from it only in their last word have one."""
    kin = defaultdict(list)
    for name in names:
        kin[tuple(words_of(without_serial(name))[:-1])].append(name)
    for stem, alike in kin.items():
        present = [name for name in alike if name in found]
        if stem and len(alike) > len(present) >= len(alike) / 2:
            warn(
                f"{table.name} has a column for {present[0]} but none for "
                f"{listed([name for name in alike if name not in found], 6)}, so the model's {kind} is taken as "
                "certain there. If it varies, add or rename a column; until then the risk may be too low."
            )


def _say_certain_costs(table: Table, costs: Mapping[str, float], varying: set[str]) -> None:
    certain = [name for name in costs if name not in varying]
    if not certain:
        return
    # A variable that costs nothing is usually a helper; and where only demands vary, no cost is a placeholder.
    say = warn if varying and any(map(costs.get, certain)) else table.note
    say(f"{table.name} has no column for {listed(certain)}, so the model file's cost is taken as certain there.")
    alike = {name.casefold(): name for name in varying}
    # Numbered variables are all alike on purpose.
    for name in filter(str.isalpha, certain[:200]):
        for close in get_close_matches(name.casefold(), alike, 1, 0.85):
            warn(
                f"The model has both {name!r} and {alike[close]!r}. If one is a slip for the other, it is a new "
                "variable that costs nothing, and the risk may be too low."
            )


def _check_last_row(y: np.ndarray, table: Table) -> None:
    """A total with no label, or with one like the others', is not marked plainly enough to be left out."""
    if len(y) > 3 and (y[:-1] != 0).any(1).sum() > 2 and np.allclose(y[-1], y[:-1].sum(0), rtol=1e-4, atol=0):
        warn(
            f"{table.name}, {table.line} {table.numbers([-1])[0]} is the sum of the {table.line}s before it, yet "
            "counts as one past case. Remove it if it is a total."
        )


def _described(covariate: pd.Series) -> str:
    facts = [f"text: {listed(list(covariate.cat.categories), 5)}"] if covariate.dtype == "category" else []
    if gaps := covariate.isna().sum():
        facts.append(counted(gaps, "gap"))
    return f"{covariate.name} ({'; '.join(facts)})" if facts else str(covariate.name)
