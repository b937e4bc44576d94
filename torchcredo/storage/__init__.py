"""A `Credo` in a file: a ZIP archive of JSON and arrays, which runs no code on loading. See docs/saving.md."""

from .archive import FORMAT
from .saving import load, save

__all__ = ["FORMAT", "load", "save"]
