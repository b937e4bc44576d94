"""Covariates as people have them, turned into numbers and back."""

import math
import unicodedata
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from ..core.diagnostics import FarContextsWarning, warn
from .columns import ArrayLike, first_few, in_order, is_frame, is_pandas
from .labels import as_table, as_times, is_identifier, label_from_state, label_state

_YEAR = 365.2425


@dataclass(frozen=True)
class Covariate:
    """One column, read as a number: itself, its place among the `levels`, or for a date its local time in days."""

    name: Any
    dtype: str = "float64"
    """That of pandas; "date" for dates of any kind, and "category" or "ordered" for a Categorical."""
    levels: list[Any] | None = None
    """The texts or categories. None for numbers and dates."""
    typical: float = math.nan
    """What stands in for a gap: the median, or the place of the commonest level."""
    has_gaps: bool = False
    cycles: list[str] = field(default_factory=list)
    """Of "day" and "year", those that the dates run through."""
    zone: str | None = None

    @classmethod
    def of(cls, name: Any, column: Any) -> Self:
        """The covariate that a Series of past values shows."""
        form = _form(name, column)
        numbers = cls(name, **form).numbers(column)
        seen = numbers[~np.isnan(numbers)]
        if not len(seen):
            raise ValueError(f"The covariate {name!r} is empty in every row. Leave it out.")
        if form["dtype"] == "date":
            runs = {"day": (seen % 1).any(), "year": np.ptp(seen) >= _YEAR - 2}
            form["cycles"] = [cycle for cycle in runs if runs[cycle]]
        typical = np.bincount(seen.astype(int)).argmax() if "levels" in form else np.median(seen)
        return cls(name, **form, typical=float(typical), has_gaps=len(seen) < len(numbers))

    @property
    def width(self) -> int:
        return len(self._features(np.zeros(1))) + self.has_gaps

    def numbers(self, column: Any) -> np.ndarray:
        """`[n]`, with NaN for a gap."""
        if column.isna().all():
            return np.full(len(column), np.nan)
        if self.levels is not None:
            return self._places(column, self.levels)
        if self.dtype == "date":
            return self._days(column)
        numbers = _as_numbers(column)
        if numbers is None:
            raise ValueError(f"x must be numbers where it was before: column {self.name!r} is not numeric. Correct it.")
        if np.isinf(numbers).any():
            place = f"row {np.isinf(numbers).argmax()}, column {self.name!r} (counting from 0)"
            raise ValueError(f"x has an infinite value in {place}. Correct or remove it.")
        return numbers

    def encode(self, column: Any) -> list[np.ndarray]:
        numbers = self.numbers(column)
        gaps = np.isnan(numbers)
        if gaps.any() and not self.has_gaps:
            cause = f"x has NaN in row {gaps.argmax()}, column {self.name!r} (counting from 0): it had no gaps before."
            if math.isnan(self.typical):
                raise ValueError(f"{cause} Fill it in.")
            warn(f"{cause} A typical value stands in, so the risk there may be too low.", FarContextsWarning)
        return self._features(np.where(gaps, self.typical, numbers)) + [gaps] * self.has_gaps

    def decode(self, features: np.ndarray) -> Any:
        """The Series that gave these `[n, width]`."""
        import pandas as pd

        gaps = features[:, -1] > 0.5 if self.has_gaps else np.zeros(len(features), dtype=bool)
        if self.levels is not None:
            places = np.where(gaps, -1, features[:, : len(self.levels) - 1] @ np.arange(1, len(self.levels)))
            column = pd.Series(pd.Categorical.from_codes(places.astype(int), self.levels, self.dtype == "ordered"))
            return column if self.dtype in ("category", "ordered") else column.astype(self.dtype).mask(gaps)
        if self.dtype == "date":
            hours = features[:, 1] if "day" in self.cycles else 0
            times = pd.to_datetime(np.round(86400 * features[:, 0] + 3600 * hours), unit="s")
            summer = np.ones(len(times), dtype=bool)
            return pd.Series(times.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")).mask(gaps)
        column = pd.Series(np.where(gaps, np.nan, features[:, 0]))
        try:
            restored = column.astype(self.dtype)
        except (TypeError, ValueError):
            return column
        return restored if column.equals(restored.astype(float)) else column

    def _features(self, numbers: np.ndarray) -> list[np.ndarray]:
        if self.levels is not None:
            return [numbers == place for place in range(1, max(2, len(self.levels)))]
        if self.dtype != "date":
            return [numbers]
        day, fraction = np.divmod(numbers, 1)
        features = [day]
        if "day" in self.cycles:
            features += [24 * fraction, np.sin(math.tau * fraction), np.cos(math.tau * fraction)]
        if "year" in self.cycles:
            features += [np.sin(math.tau * day / _YEAR), np.cos(math.tau * day / _YEAR)]
        return features + [day % 7 == weekday for weekday in range(1, 7)]

    def _places(self, column: Any, levels: list[Any]) -> np.ndarray:
        codes, found = column.factorize()
        exact = {level: place for place, level in enumerate(levels)}
        loose = {_spelling(level): place for level, place in exact.items()}
        places = np.array([exact.get(value, loose.get(_spelling(value), np.nan)) for value in found], dtype=float)
        if unseen := [value for value, place in zip(found, places, strict=True) if np.isnan(place)]:
            cause = f"The covariate {self.name!r} holds {unseen[0]!r}, which the history never has"
            if self.dtype in ("category", "ordered"):
                raise ValueError(f"{cause}, so nothing vouches for its risk. Use one of {first_few(levels)}.")
            warn(
                f"{cause}. It is taken for {levels[int(self.typical)]!r}, so the risk there may be too low.",
                FarContextsWarning,
                remedy="Check its spelling, or fit on rows that have it.",
            )
        return np.append(np.nan_to_num(places, nan=self.typical), np.nan)[codes]

    def _days(self, column: Any) -> np.ndarray:
        times = as_times(column)
        if times is None:
            raise ValueError(f"The covariate {self.name!r} held dates before, but not here. Pass dates.")
        if times.tz is not None and self.zone is not None:
            times = times.tz_convert(self.zone)
        return (times.tz_localize(None).to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")


@dataclass(frozen=True)
class Encoder:
    """Turns a frame of covariates into a matrix, column by column, and back.

    A number or a boolean stays one column. Text and categories become an indicator for each level but the first. A
    date becomes its day's number and indicators of the weekday, with the time of day and of year where the dates run
    through those. A column with gaps gets a typical value in them, and an indicator of where they were.

    >>> import pandas as pd
    >>> x = pd.DataFrame({"sky": ["rain", "sun", "rain"], "wind": [1.0, None, 3.0]})
    >>> Encoder.of(x).encode(x).tolist()
    [[0.0, 1.0, 0.0], [1.0, 2.0, 1.0], [0.0, 3.0, 0.0]]
    """

    covariates: list[Covariate]

    @classmethod
    def of(cls, x: Any) -> Self:
        """The encoder for frames like `x`. A Series is one column, whatever its name."""
        frame = x if is_frame(x) else x.to_frame(0)
        return cls([Covariate.of(name, column) for name, column in frame.items()])

    @property
    def names(self) -> list[Any]:
        return [covariate.name for covariate in self.covariates]

    @property
    def is_plain(self) -> bool:
        """Whether every covariate is a number with no gaps, which is encoded as itself."""
        return not any(part.levels or part.has_gaps or part.dtype == "date" for part in self.covariates)

    def select(self, x: ArrayLike) -> Any:
        """The covariates in `x` as a frame, in order. A vector is one case, unless there is only one covariate."""
        import pandas as pd

        count = len(self.covariates)
        if is_pandas(x):
            frame = in_order(as_table(x, count), "x", self.names)
        else:
            cells = np.array(x, dtype=object)
            x = pd.DataFrame(cells) if cells.ndim == 2 else pd.Series(cells)
            frame = as_table(x, count).infer_objects()
        if frame.shape[1] != count or not len(frame):
            raise ValueError(f"x must have shape [rows, {count}] with at least one row, but has shape {list(x.shape)}.")
        return frame

    def encode(self, x: ArrayLike) -> np.ndarray:
        """`[n, q]` in float64, from a frame that holds the covariates."""
        return self.encode_selected(self.select(x))

    def encode_selected(self, frame: Any) -> np.ndarray:
        if self.is_plain and (numbers := frame.to_numpy()).dtype.kind in "biuf" and np.isfinite(numbers).all():
            return numbers.astype(np.float64)
        pairs = zip(self.covariates, frame.items(), strict=True)
        features = [feature for covariate, (_, column) in pairs for feature in covariate.encode(column)]
        return np.column_stack(features).astype(np.float64)

    def decode(self, features: np.ndarray) -> Any:
        """The frame that gave these `[n, q]`, with its dtypes."""
        import pandas as pd

        blocks = np.split(features, np.cumsum([covariate.width for covariate in self.covariates])[:-1], axis=1)
        columns = [covariate.decode(block) for covariate, block in zip(self.covariates, blocks, strict=True)]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(self.names, axis=1)

    def get_state(self) -> list[dict[str, Any]]:
        """JSON values, with an entry for each covariate."""
        return [{key: _each(label_state, value) for key, value in vars(part).items()} for part in self.covariates]

    @classmethod
    def from_state(cls, state: list[dict[str, Any]]) -> Self:
        """The encoder that gave `state`. The command's files of formats 1 and 2 give only names and levels."""
        keys = [item.name for item in fields(Covariate)]
        covariates = []
        for saved in state:
            form = {key: _each(label_from_state, saved[key]) for key in keys if key in saved}
            form.setdefault("dtype", "category" if saved["levels"] else "float64")
            covariates.append(Covariate(**form))
        return cls(covariates)


def _form(name: Any, column: Any) -> dict[str, Any]:
    """The fields of a `Covariate` that say how a column is read."""
    if column.dtype.name == "category":
        return {"dtype": "ordered" if column.cat.ordered else "category", "levels": column.cat.categories.tolist()}
    if (times := as_times(column)) is not None:
        return {"dtype": "date", "zone": _zone_name(times)}
    if _as_numbers(column) is not None:
        return {"dtype": column.dtype.name if column.dtype.kind in "biu" else "float64"}
    levels = sorted(column.dropna().unique().tolist(), key=str)
    if is_identifier(column):
        raise ValueError(
            f"The covariate {name!r} has {len(levels):,} different texts, such as {levels[0]!r:.40}, in "
            f"{len(column):,} rows: too many to learn from. Leave it out, or turn it into numbers or a few categories."
        )
    return {"dtype": column.dtype.name, "levels": levels}


def _zone_name(times: Any) -> str | None:
    """None if the zone has no name by which to find it again. Times are then read on their own clocks."""
    if times.tz is None:
        return None
    try:
        return str(times[:0].tz_convert(str(times.tz)).tz)
    except (KeyError, ValueError):
        return None


def _as_numbers(column: Any) -> np.ndarray | None:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=np.float64)
    except (TypeError, ValueError):
        return None


def _spelling(level: Any) -> str:
    """Equal for texts that differ only in case, in Unicode form, or in a last full stop."""
    return unicodedata.normalize("NFKC", str(level)).strip().casefold().removesuffix(".0").removesuffix(".")


def _each(convert: Any, value: Any) -> Any:
    return list(map(convert, value)) if isinstance(value, list) else convert(value)
