"""A `Credo` or a `Monitor` in a file: a ZIP archive of JSON and arrays, which runs no code. See docs/saving.md."""

from .archive import FORMAT

__all__ = ["FORMAT"]
