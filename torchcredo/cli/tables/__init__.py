"""Tables as people save them: CSV, TSV, Excel and Parquet."""

from .names import match_names, name_key, near_matches, require_names
from .numbers import looks_numeric, read_numbers
from .reader import Reader, split_source
from .table import Table, as_label

__all__ = [
    "Reader",
    "Table",
    "as_label",
    "looks_numeric",
    "match_names",
    "name_key",
    "near_matches",
    "read_numbers",
    "require_names",
    "split_source",
]
