"""Tables as people keep them: CSV, workbooks and Parquet, in any layout."""

from .frames import label_texts, oldest_first
from .model import read_forecasts, read_history, read_plans, read_variables
from .reader import Reader, read_table
from .table import counted, listed

__all__ = [
    "Reader",
    "counted",
    "label_texts",
    "listed",
    "oldest_first",
    "read_forecasts",
    "read_history",
    "read_plans",
    "read_table",
    "read_variables",
]
