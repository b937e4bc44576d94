"""Shows results, and never solves.

`advice`, `audit` and `monitor` each say once what their result shows, as a `Report` of sections. `render` sets any
report as terminal text, as a notebook fragment or as a page.
"""

from .advice import Advice
from .audit import Audit

__all__ = ["Advice", "Audit"]
