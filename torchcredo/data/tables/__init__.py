"""Tables as people keep them: CSV, workbooks and Parquet, in any layout."""

from .names import match_names, name_key, near_matches, require_names, sort_key
from .numbers import holds_numbers, is_blank, looks_numeric, read_numbers
from .reader import Reader, split_source
from .shaping import Hints
from .table import Labels, Table, as_label
from .units import split_unit

__all__ = [
    "Hints",
    "Labels",
    "Reader",
    "Table",
    "as_label",
    "holds_numbers",
    "is_blank",
    "looks_numeric",
    "match_names",
    "name_key",
    "near_matches",
    "read_numbers",
    "require_names",
    "sort_key",
    "split_source",
    "split_unit",
]
