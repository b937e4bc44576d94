"""Tables as people keep them: CSV, workbooks and Parquet, in any layout."""

from .frames import label_texts, oldest_first
from .reader import Reader, read_table
from .table import counted, listed

__all__ = ["Reader", "counted", "label_texts", "listed", "oldest_first", "read_table"]
