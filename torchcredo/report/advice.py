"""What to do in each case, and how far to trust it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..core.files import FilePath
from .exports import advice_content, advice_rows
from .findings.advice import advice_finding
from .formats import as_csv, as_json
from .pages.advice import advice_fragment, advice_page
from .pages.page import Provenance
from .printing import advice_text
from .results.advice import AdviceResult


class Advice(AdviceResult):
    """A decision for each case, from the rule that did best in the calibration rows. Get one from `Credo.recommend`.

    The certificate is that of the rule, and survives its having been picked. The risk and the regret bound hold on
    average over cases, and are flattered a little by that choice among three. It prints, and shows in notebooks.
    """

    @property
    def finding(self) -> str:
        """The advice in one sentence: for one case with its risk and regret bound, for more with the certificate."""
        return advice_finding(self, self.short_names()).sentence

    def __repr__(self) -> str:
        return advice_text(self)

    def _repr_html_(self) -> str:
        return advice_fragment(self)

    def to_csv(self, path: FilePath | None = None, *, entries: bool = False) -> str:
        """The frame as CSV, after a column `case` of labels. A name that reads as a formula gets a leading `'`.

        Args:
            path: Where to write it as well.
            entries: Whether to add the decisions themselves, with a column for each entry.

        Returns:
            The text. It holds neither the certificate nor the warnings.
        """
        return as_csv(advice_rows(self, entries=entries), path)

    def to_json(self, path: FilePath | None = None) -> str:
        """The finding, warnings, settings, rules, decisions and rows as one JSON object.

        Args:
            path: Where to write it as well.

        Returns:
            The text.
        """
        return as_json(advice_content(self, self.short_names()), path)

    def to_html(
        self,
        path: FilePath,
        *,
        unit: str | None = None,
        inputs: Mapping[str, str] | None = None,
        command: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained page for a reader who knows no Python.

        Args:
            path: Where to write it. A failure leaves the old file whole.
            unit: The objective's unit, such as "EUR" or "minutes". By default, this advice's `unit`.
            inputs: The name of each input file, with its SHA-256 hash.
            command: The command that repeats the advice.
            notes: Sentences on how the inputs were read.
        """
        advice_page(self if unit is None else replace(self, unit=unit)).write(path, Provenance(inputs, command, notes))
