"""Which column holds which value. Every labelled argument is matched to the names that are wanted of it here."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

from ..core.diagnostics import warn

ArrayLike = Any
"""A tensor, an array, a list, or an object of pandas, polars, pyarrow or xarray."""

Names = Sequence[Hashable]

_WORD = re.compile(r"(?<![^\W_])-\d+|\d+|[^\W\d_]+")
_CONVERTED = "torchcredo.converted"


def as_pandas(value: ArrayLike, names: Names | None = None) -> ArrayLike:
    """A table or a column of polars, pyarrow or xarray as one of pandas; anything else as it is.

    An xarray object is first turned, so that its dates run down the rows and the coordinate that holds `names` runs
    along the columns. If it has more than two axes it remains an xarray.
    """
    library = type(value).__module__.partition(".")[0]
    if library == "xarray":
        value = _from_xarray(value, names)
    elif library in ("polars", "pyarrow"):
        value = _from_narwhals(value)
    else:
        return value
    if is_pandas(value):
        value.attrs = {_CONVERTED: True}
    return value


def is_pandas(value: ArrayLike) -> bool:
    return hasattr(value, "iloc")


def is_frame(value: ArrayLike) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def row_labels(value: ArrayLike) -> Any:
    """The labels of the rows, as a pandas index, or None."""
    value = as_pandas(value)
    return value.index if is_pandas(value) else getattr(value, "row_labels", None)


def column_labels(value: ArrayLike) -> Any:
    """The labels along the last axis, as a pandas index: a frame's columns, or a Series' entries. Else None."""
    value = as_pandas(value)
    return value.axes[-1] if is_pandas(value) else getattr(value, "column_labels", None)


def as_text(labels: Any) -> list[str] | None:
    """The labels, if they are all text, and so can serve as names."""
    if labels is None or not len(labels) or not all(isinstance(label, str) for label in labels):
        return None
    return list(labels)


def is_numbering(labels: Any) -> bool:
    """Whether labels are only 0, 1, 2 and so on, as pandas gives to what has none."""
    return getattr(labels, "name", None) is None and all(
        type(label) is int and label == place for place, label in enumerate(labels)
    )


def words(label: Hashable) -> tuple[str | int, ...]:
    """The words and numbers in a label.

    >>> words("Ship[A,07]"), words(("ship", "a", 7.0))
    (('ship', 'a', 7), ('ship', 'a', 7))
    """
    if isinstance(label, tuple):
        return tuple(word for part in label for word in words(part))
    text = str(label).casefold().removesuffix(".0")
    return tuple(int(word) if word[-1].isdecimal() else word for word in _WORD.findall(text))


def family(label: Hashable) -> tuple[str | None, ...]:
    """Equal for labels that differ only in their numbers, each of which becomes None."""
    return tuple(word if isinstance(word, str) else None for word in words(label))


def match_labels(labels: Names, names: Names, argument: str = "The table") -> list[int] | None:
    """The place of each name among the labels, or None if some name has none.

    Text must be the name itself, or its index if all are like `demand[fish]`. A number, or a label of several
    levels, is compared by its words, with or without those that all the names begin with.

    >>> match_labels([0, 1, 2], ["run_0", "run_2", "run_1"]), match_labels([("km", "b"), ("km", "a")], ["a", "b"])
    ([0, 2, 1], [1, 0])
    """
    for keys, wanted in _spellings(list(labels), list(names)):
        places = {key: place for place, key in enumerate(keys)}
        if len(set(wanted)) < len(wanted) or not all(key in places for key in wanted):
            continue
        counts = Counter(keys)
        if repeated := [name for name, key in zip(names, wanted, strict=True) if counts[key] > 1]:
            raise ValueError(f"{argument} has more than one column called {repeated[0]!r}; keep one.")
        return [places[key] for key in wanted]
    return None


def label_order(
    labels: Any, names: Names | None, argument: str, *, strict: bool = False, noun: str = "columns"
) -> list[int] | None:
    """The place of each name among the labels, or None if the values are to be taken by position.

    Labels that do not match are warned of where the position could be wrong. If `strict`, text is refused instead.
    """
    if labels is None or names is None or list(labels) == list(names):
        return None
    unlabelled = is_numbering(labels)
    if unlabelled and len(labels) != len(names):
        return None
    order = match_labels(labels, names, argument)
    if order is not None:
        if unlabelled and order != sorted(order) and as_text(names):
            warn(
                f"The {noun} of {argument} are only numbered from 0. Each was matched to the name that has its "
                f"number, and not by its position in {first_few(names)}.",
                remedy="Label them with the names. An array is matched by position.",
            )
        return order
    if strict and as_text(labels) and as_text(names):
        missing = [name for name in names if name not in labels]
        raise ValueError(
            f"{argument} lacks the {noun} {first_few(missing)}; it has {first_few(labels)}. Add or rename them. To "
            f"match by position, pass {argument}.to_numpy()."
        )
    doubtful = _numbered_out_of_order(names) if unlabelled else not is_numbering(names)
    if doubtful and len(labels) == len(names) > 1:
        warn(
            f"The {noun} {first_few(labels)} of {argument} do not match {first_few(names)}, so they were taken by "
            "position. If they stand in another order, the results are wrong.",
            remedy="Name them alike, or use an array, which has no labels.",
        )
    return None


def in_order(value: ArrayLike, argument: str, names: Names | None, axis: int = -1) -> ArrayLike:
    """`value` with the columns that hold `names`, or with `axis=0` the rows. What has no labels stays as it is.

    Text that lacks a name is refused. Only outside pandas is text that matches nothing taken by position.
    """
    value = as_pandas(value, names if axis else None)
    labels = column_labels(value) if axis else row_labels(value)
    if labels is None or names is None:
        return value
    strict = (is_pandas(value) and _CONVERTED not in value.attrs) or not set(labels).isdisjoint(names)
    order = label_order(labels, names, argument, strict=strict, noun="columns" if axis else "labels")
    if order is None:
        return value
    return value.take(order, axis=axis % value.ndim) if is_pandas(value) else value[..., order]


def common_names(labelled: Mapping[str, Any], names: list[str] | None = None) -> list[str] | None:
    """The order of what several arguments count along, such as the variables, from each one's labels or None.

    It is that of `names`, or else of the first labels that are text. Other labels may be mere row numbers, so neither
    they nor the position can be trusted to win, and two orders of them are refused.
    """
    given = {argument: list(labels) for argument, labels in labelled.items() if labels is not None}
    for (first, theirs), (argument, own) in combinations(given.items(), 2):
        remedy = f"Label them alike, or pass {argument}.to_numpy() to match by position."
        if as_text(theirs) and as_text(own):
            if names is None and (strangers := sorted(set(own) - set(theirs))):
                raise ValueError(f"{argument} has the labels {first_few(strangers)}, which {first} lacks. {remedy}")
        elif own != theirs and Counter(own) == Counter(theirs):
            raise ValueError(f"{argument} has the labels of {first} in another order. {remedy}")
    return names if names is not None else next(filter(None, map(as_text, given.values())), None)


def borrowed_names(z: ArrayLike, names: Names | None, dim: int) -> Names | None:
    """The `names` of a scenario's entries, if decisions `z` with no names of their own are labelled with them."""
    labels = column_labels(z[0] if isinstance(z, list | tuple) and z else z)
    if names is None or labels is None or len(names) != dim:
        return None
    shared = set(labels).intersection(names)
    return list(names) if len(shared) == dim or (shared and as_text(names)) else None


def first_few(labels: Any) -> str:
    more = f" and {len(labels) - 8} more" if len(labels) > 8 else ""
    return f"{list(labels)[:8]}{more}"


def _spellings(labels: list[Hashable], names: list[Hashable]) -> Iterator[tuple[Names, Names]]:
    """The labels and the names in forms that can be compared, the strictest first."""
    yield labels, names
    indexed = [str(name).partition("[") for name in names]
    if len({stem for stem, _, _ in indexed}) == 1 and all(index.endswith("]") for _, _, index in indexed):
        yield labels, [index[:-1] for _, _, index in indexed]
    # Polars and Arrow can hold a number only as text.
    loose = [None if isinstance(label, str) and not label.isdecimal() else label for label in labels]
    forms = [loose]
    if labels and all(isinstance(label, tuple) for label in labels):
        levels: list[Any] = labels
        forms += [[label[1:] for label in levels], *map(list, zip(*levels, strict=False))]
    whole = [words(name) for name in names]
    stem = next((place for place, alike in enumerate(zip(*whole, strict=False)) if len(set(alike)) > 1), 0)
    for form in forms:
        yield form, names
        keys = [None if label is None else words(label) for label in form]
        yield keys, whole
        yield keys, [name[stem:] for name in whole]


def _numbered_out_of_order(names: Names) -> bool:
    """As when a modelling library sorts x10 before x2."""
    keys = [words(name) for name in names]
    return len(set(map(family, names))) == 1 and keys != sorted(keys)


def _from_narwhals(value: Any) -> Any:
    import narwhals as nw

    table = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    table = table.to_pandas()
    if is_frame(table) and list(table.columns) == [f"column_{place}" for place in range(table.shape[1])]:
        return table.set_axis(range(table.shape[1]), axis=1)
    return table


def _from_xarray(array: Any, names: Names | None) -> Any:
    if hasattr(array, "data_vars"):
        if len(array.dims) < 2:
            return array.to_pandas()
        array = array.to_dataarray().transpose(..., "variable")
    indexes = {axis: array.indexes[axis] for axis in array.dims if axis in array.indexes}
    if not indexes:
        return array.to_numpy()
    dated = [axis for axis, index in indexes.items() if index.dtype.kind == "M"]
    named = [axis for axis, index in indexes.items() if names and match_labels(index, names)]
    last = named[-1:] or [axis for axis in array.dims if axis not in dated][-1:]
    array = array.transpose(..., *dated[:1], *last)
    return array.to_pandas() if array.ndim < 3 else array
