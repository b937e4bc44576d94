"""A saved `Credo` or `Monitor`: a ZIP archive of JSON and arrays with no code, as in docs/appendix/storage.md."""

from .archive import FORMAT

__all__ = ["FORMAT"]
