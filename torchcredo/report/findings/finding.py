"""The opening of a report."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ..numbers import counted, out_of

Tone = Literal["met", "open", "alarm"]


class KeyFigure(NamedTuple):
    title: str
    value: str
    meaning: str


class Finding(NamedTuple):
    action: str
    """What to do, in a few words."""
    figures: Sequence[KeyFigure]
    """The numbers that belong to the action."""
    sentence: str
    """The result in one sentence, which stands alone."""
    details: Sequence[str]
    tone: Tone = "open"

    @property
    def text(self) -> str:
        return " ".join([self.sentence, *self.details])


def past_record(failures: float, infeasible: float | None, rows: float) -> str:
    """`infeasible` is None where no constraint varies."""
    record = f"It fell short in {failures:,.0f} of {counted(int(rows), 'past case')}"
    if infeasible is None:
        return f"{record}."
    if not infeasible:
        return f"{record}, and was never infeasible."
    return f"{record}. It was infeasible in {out_of(infeasible, rows)}, which count as falling short."
