"""The tables that go with a model: its history, forecasts of it, and plans."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from ...core.diagnostics import silenced, warn
from ..labels import is_identifier
from .dates import date_columns
from .frames import label_texts, to_frame
from .names import (
    SPELT_OUT,
    Wanted,
    column_named,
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
from .reader import Reader, past_cases
from .series import columns_of_numbers, counts_periods, families, fold, series_in, with_series, with_stems
from .table import SEARCHED_ROWS, Table, as_label, counted, listed

_PLAN_TITLES = {"name", "label", "id", "plan", "decision", "option", "candidate"}
_FIXED_COST_TITLES = {"fixedcost", "fixedcosts", "fixedcharge", "fixedfee", "fixed"}


def read_history(
    reader: Reader,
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
        reader: How to read it.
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
    table = reader.table(source, [*costs, *sides], "history")
    series = series_in(table, [*costs, *sides])
    priced = [stem for stem, names in series.items() if any(map(costs.get, names))]
    table = with_series(table, series, priced or series, covariates)
    variables, constraints, fixed = (with_stems(names, series) for names in (costs, sides, known))
    found = match_names(table, variables)
    constraints += [title for title in table.header if SPELT_OUT.fullmatch(title)]
    numbers = found | _side_columns(table, constraints, found, covariates, fixed)
    if not numbers:
        _refuse_unmatched(table, variables, constraints)
    require_names(table, [name for name in fixed if name not in numbers], "the known inputs")
    uncertain = [name for name in numbers if name not in fixed]
    require_names(table, reader.options.labels or [], "the labels")
    if not uncertain:
        raise ValueError(f"Every column of {table.name} that the model uses is known, so nothing is uncertain.")
    if new is None:
        seen = list(require_names(table, covariates, "the covariates").values())
    else:
        seen = _shared_columns(table, reader.table(new, table.header, "cases"), numbers, uncertain, list(found))
    if both := [table.header[column] for name in uncertain if (column := numbers[name]) in seen]:
        raise ValueError(
            f"{listed(both)} cannot be both a cost and a covariate: a covariate is known before deciding. Leave "
            "it out of the covariates."
        )
    # In the order of their names, so that the order of a file's columns changes no result.
    names = {column: name for name, column in numbers.items()}
    seen.sort(key=lambda column: sort_key(table.header[column]))
    contexts = {names.get(column, table.header[column]): column for column in seen}
    unused = sorted({*table.filled_columns()} - {*names, *seen, column_named(table, reader.options.censored)})
    _check_near_misses(table, unused, seen if new else [], variables, constraints, numbers, refuse=not keep_costs)
    frame = to_frame(table, numbers, contexts, "history", costs=found)
    _check_last_row(frame[uncertain].to_numpy(), table)
    roles = {
        "Costs": [table.title(numbers[name]) for name in found],
        "Right-hand sides": [table.title(numbers[name]) for name in numbers if name not in found],
        "Known before deciding": [table.title(numbers[name]) for name in fixed],
        "Covariates": [_described(frame[name]) for name in contexts],
        "Unused": [table.title(column) for column in unused if table.title(column) not in frame.index.names],
    }
    for role, titles in roles.items():
        if titles or role in ("Covariates", "Unused"):
            reader.note(f"{role}: {listed(titles)}.")
    _say_certain_costs(table, costs, {name for stem in found for name in series.get(stem, [stem])})
    frame = past_cases(frame, table, list(numbers), list(contexts), series)

    def part(stems: Iterable[str]) -> list[str]:
        folded = (series.get(stem) or families(frame.columns).get(stem, []) for stem in stems)
        return [name for stem, own in zip(stems, folded, strict=True) for name in ([stem] if stem in frame else own)]

    parts = {"y": [name for name in part(uncertain) if name not in known], "x": part(contexts), "known": known}
    tables = {role: frame[list(columns)] for role, columns in parts.items() if columns}
    return tables | ({"censored": frame[reader.options.censored]} if reader.options.censored else {})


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
    found: Mapping[str, int],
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
    if table.options.blanks == "zero":
        for title, name in near_matches(numeric, list(found)).items():
            if not table.filled[:, [titles[title], found[name]]].all(1).any():
                warn(f"{table.name}: {name!r} is taken to be 0 wherever {title!r} has a value. Check the spelling.")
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


def read_forecasts(
    reader: Reader, source: str, columns: Sequence[str], members: Sequence[str] = (), past: pd.DataFrame | None = None
) -> list[pd.DataFrame]:
    """A frame `[cases, columns]` for each member of an ensemble, from a row for each case and member.

    Args:
        reader: How to read it.
        source: The table.
        columns: The uncertain values.
        members: If the forecasts are of one column, the titles or patterns of columns that are each a member.
        past: The history's outcomes, which the forecasts are checked against.
    """
    table = reader.table(source, [] if members else columns, "history")
    series = series_in(table, columns)
    wanted = with_stems(columns, series)
    if members:
        table = _members_as_rows(table, wanted, members)
    table = with_series(table, series, series)
    frame = to_frame(table, require_names(table, wanted, "the uncertain values"), {}, "history")
    labels = reader.options.labels or ["date"]
    if not label_texts(frame.index) or frame.index.nlevels < len(labels):
        raise ValueError(
            f"{table.name} has no column {listed(labels)!r} to say which case each member is for. Name it as in "
            "the history."
        )
    levels = list(range(frame.index.nlevels))
    # Rows may come in any order if a column says which member each is.
    if named := [title for title in frame if "member" in words_of(title)]:
        frame = frame.sort_values(named[0], kind="stable")
    if reader.options.per:
        by_time = frame[wanted[0]].groupby(level=levels, dropna=False)
        counts = by_time.transform("size").to_numpy()
        frame = frame[wanted].set_index(pd.Index(by_time.cumcount(), name="member"), append=True)
        # The members of an hour that comes twice, as the clocks go back, cannot be told apart.
        frame = fold(frame[counts <= np.median(counts)], table, series).droplevel(-1)
    sizes = Counter(label_texts(frame.index))
    ((size, _),) = Counter(sizes.values()).most_common(1)
    if others := [label for label, count in sizes.items() if count != size]:
        raise ValueError(
            f"{table.name} has {counted(sizes[others[0]], 'member')} for the case {others[0]!r}, but {size:,} for "
            "most. Give every case the same number."
        )
    reader.note(f"Forecasts: {counted(size, 'member')} for each of {counted(len(sizes), 'case')} in {table.name}.")
    rows = np.argsort(frame.index.factorize()[0], kind="stable").reshape(-1, size)
    ensemble = [frame[list(columns)].iloc[own] for own in rows.T]
    if past is not None:
        _check_against_outcomes(ensemble, past, table.name)
    return ensemble


def _members_as_rows(table: Table, wanted: list[str], patterns: Sequence[str]) -> Table:
    """From a column for each member, of one value or series, to a row for each."""
    titles = {part.partition("=")[2].strip().removeprefix("-") for part in (table.options.values or "").split(",")}
    title, *others = titles - {""} or wanted
    if others:
        raise ValueError(f"Members can be columns of {table.name} only if one column is uncertain. Give each a row.")
    outcomes = column_named(table, title)
    numeric = columns_of_numbers(table, [outcomes])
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


def read_variables(reader: Reader, source: str, history: str) -> tuple[list[str], list[str]]:
    """The variables of a model that is a table of candidates, and those of them that are a fixed cost.

    They are its columns of numbers. Each but a fixed cost needs a column in the `history`.
    """
    quiet = Reader(lambda _: None, **asdict(reader.options) | {"sheets": "all"})
    quiet.contents = reader.contents
    with silenced():
        words = {word for sheet in quiet.sheets(source, Wanted([])) for word in _possible_names(sheet)}
        quiet.options.sheets = reader.options.sheets
        past = quiet.table(history, sorted(words), "history")
        table = quiet.table(source, [] if reader.options.per else past.header, "decisions")
    if not len(table):
        require_names(past, list(filter(None, table.header)), f"any of {table.name}'s columns", every=False)
        raise ValueError(f"{table.name} has no header that matches {past.name}. Name the columns alike in both.")
    numeric = [column for column in table.filled_columns() if holds_numbers(table.sample(column))]
    if nameless := [column for column in numeric if column and not table.header[column]]:
        raise ValueError(f"{table.name}, {table.title(nameless[0])} has numbers. Name it like its cost.")
    titles = {column: title for column, title in enumerate(table.header) if name_key(title) not in {"", *_PLAN_TITLES}}
    # An amount and its cost have different units, as in "Steel (t)" and "Steel (EUR/t)".
    matched = match_names(past, list(titles.values()))
    titles = {column: title if title in matched else split_unit(title)[0] for column, title in titles.items()}
    matched = match_names(past, list(titles.values()))
    priced = {name for name, column in matched.items() if holds_numbers(past.sample(column))}
    names = sorted({title for column, title in titles.items() if title in priced or column in numeric}, key=sort_key)
    fixed = [name for name in names if name not in priced and name_key(split_unit(name)[0]) in _FIXED_COST_TITLES]
    if len(fixed) == len(names):
        raise ValueError(f"{table.name} has no column of numbers. Give it a column for each variable.")
    if not reader.options.per:
        require_names(past, [name for name in names if name not in fixed], f"{table.name}'s variables")
    return names, fixed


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


def read_plans(reader: Reader, source: str, variables: Sequence[str]) -> pd.DataFrame:
    """Decisions, one a row, indexed by their names, which may be empty. `attrs["places"]` says where each is."""
    table = reader.table(source, variables, "decisions")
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
        reader.note(f"{table.name}: unused: {table.titles(others)}.")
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
