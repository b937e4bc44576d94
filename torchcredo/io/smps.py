"""Reading the time file and the stochastic file of a two-stage program in SMPS format."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..core.diagnostics import warn
from .model_file import fold_constant_carriers
from .mps import MpsReader, as_number, content_lines, splittings
from .text import MissingFileError, read_text

_SUFFIXES = ((".cor", ".core", ".mps"), (".tim", ".time"), (".sto", ".stoch"))
_SECTIONS = ("INDEP", "BLOCKS", "SCENARIOS")
_CHANGES = ("REPLACE", "ADD", "MULTIPLY")
_ROUNDING = 1e-4
_LARGEST_SLIP = 0.02
"""Probabilities whose sum misses 1 by more than `_ROUNDING` are warned of, and by more than this refused."""

Outcome = dict[str, float]
"""Values by the names that `LinearProgram.from_file` takes, such as `rhs(demand)`."""


def find_files(path: Path) -> list[Path]:
    """The core, time and stochastic files, from any one of them or from their stem."""
    name = path.name.removesuffix(".gz")
    is_file = any(Path(name).suffix.lower() in suffixes for suffixes in _SUFFIXES)
    stem = Path(name).stem if is_file else name.removesuffix(".smps")
    files = []
    for suffixes in _SUFFIXES:
        names = [stem + case + end for suffix in suffixes for case in (suffix, suffix.upper()) for end in ("", ".gz")]
        if path.name in names:
            names = [path.name]
        found = next((file for file in map(path.with_name, names) if file.is_file()), None)
        if found is None:
            raise MissingFileError(
                f"There is no file {path.with_name(names[0])}. An SMPS model is three files with one stem, which end "
                "in .cor, .tim and .sto."
            )
        files.append(found)
    return files


class SmpsReader:
    """Reads the two files that refer to the rows and columns of the MPS file `core`."""

    def __init__(self, core: Path) -> None:
        reader = MpsReader(str(core))
        self._model = fold_constant_carriers(reader.read(read_text(core)).finish())
        self._objective = reader.objective
        self._side_sets = {"RHS", reader.set_names.get("RHS", "RIGHT").upper()}
        self._columns = {name: column for column, name in enumerate(self._model.names)}
        self._rows = {name: row for row, name in enumerate(self._model.constraint_names)}
        self._where = ""
        self._change = "REPLACE"
        self._own: Outcome = {}

    def read_recourse(self, path: Path) -> list[str]:
        """The variables of the second stage."""
        # The implicit form gives each period's first column, and the explicit form each column's period.
        periods: dict[str, str] = {}
        stage_of: dict[str, str] = {}
        section = ""
        for _, words in self._lines(path):
            if words[0].upper() in ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS") and len(words) <= 2:
                section = words[0].upper()
            elif section == "PERIODS" and len(words) == 1:
                periods[words[0]] = ""
            elif section == "PERIODS" and len(words) == 3 and words[0] in self._columns:
                periods[words[2]] = words[0]
            elif section == "COLUMNS" and len(words) == 2 and words[0] in self._columns and words[1] in periods:
                stage_of[words[0]] = words[1]
            elif section != "ROWS" and (section or words[0].upper() != "TIME"):
                raise self._error("should name a column of the core file, its row and its period")
        if len(periods) != 2:
            raise ValueError(f"{path} has {len(periods)} stages, and only programs with two stages can be read.")
        _, (second, first_column) = periods.items()
        if first_column:
            return self._model.names[self._columns[first_column] :]
        if missing := [name for name in self._columns if name not in stage_of]:
            raise ValueError(f"{path} gives no period for the column {missing[0]}. List it under COLUMNS.")
        return [name for name in self._columns if stage_of[name] == second]

    def read_law(self, path: Path) -> tuple[list[str], list[np.ndarray], list[np.ndarray]]:
        """The names of the random entries, and each independent block's outcomes `[k, w]` and probabilities `[k]`."""
        blocks: dict[str, list[tuple[Outcome, float]]] = defaultdict(list)
        scenarios: dict[str, Outcome] = {"ROOT": {}}
        section = ""
        outcome = None
        for line, words in self._lines(path):
            kind = words[0].upper()
            is_entry = words[0] in self._columns and len(words) > 1 and self._is_row(words[1])
            if not section and kind in ("STOCH", "NAME"):
                continue
            if not section or (not line[0].isspace() and all(as_number(word) is None for word in words[1:])):
                section = self._open_section(words)
                outcome = None
            elif section == "INDEP":
                [(name, value)] = self._entries(line, words, single=True).items()
                blocks[name].append(({name: value}, self._probability(words[-1])))
            elif section == "BLOCKS" and kind == "BL" and len(words) in (3, 4) and not is_entry:
                # A later outcome of a block states only how it differs from the first.
                block = blocks[f"the block {words[1]}"]
                outcome = dict(block[0][0]) if block else {}
                block.append((outcome, self._probability(words[-1])))
            elif section == "SCENARIOS" and kind == "SC" and len(words) in (4, 5) and not is_entry:
                outcome = self._open_scenario(words, scenarios)
                blocks["the scenarios"].append((outcome, self._probability(words[3])))
            elif outcome is None:
                raise self._error(f"should open {'a block with BL' if section == 'BLOCKS' else 'a scenario with SC'}")
            else:
                outcome.update(self._entries(line, words, single=False))
        return self._as_arrays(blocks, path)

    def _lines(self, path: Path) -> Iterator[tuple[str, list[str]]]:
        for number, line, words in content_lines(read_text(path), str(path)):
            self._where = f"{path} could not be read as SMPS: line {number}, {' '.join(words)[:60]!r},"
            yield line, words

    def _error(self, cause: str) -> ValueError:
        return ValueError(f"{self._where} {cause}.")

    def _open_section(self, words: list[str]) -> str:
        section, *options = (word.upper() for word in words)
        if section not in _SECTIONS:
            raise self._error("should open one of the sections INDEP, BLOCKS and SCENARIOS")
        if not set(options) <= {"DISCRETE", *_CHANGES}:
            raise self._error(
                "states a law that is not DISCRETE, and only that can be read. Read the core file with "
                "LinearProgram.from_file, and draw the scenarios yourself"
            )
        self._change = next((option for option in options if option in _CHANGES), "REPLACE")
        return section

    def _open_scenario(self, words: list[str], scenarios: dict[str, Outcome]) -> Outcome:
        """A scenario starts as a copy of its parent."""
        name, parent = (word.strip("'\"") for word in words[1:3])
        parent = "ROOT" if parent.upper() == "ROOT" else parent
        if name in scenarios or parent not in scenarios:
            raise self._error("should name a new scenario, and then ROOT or an earlier one")
        scenarios[name] = dict(scenarios[parent])
        return scenarios[name]

    def _probability(self, word: str) -> float:
        probability = as_number(word)
        if probability is None or not 0 <= probability <= 1:
            raise self._error(f"has {word} where there should be a probability, from 0 to 1")
        return probability

    def _is_row(self, name: str) -> bool:
        return name in self._rows or name == self._objective

    def _entries(self, line: str, words: list[str], *, single: bool) -> Outcome:
        """The values in `column row value [row value]`; if `single`, in `column row value [period] probability`."""
        for fields in splittings(line, words):
            if len(fields) not in ((4, 5) if single else (3, 5)):
                continue
            column, *rest = fields[:3] if single else fields
            pairs = [(row, as_number(value)) for row, value in zip(rest[::2], rest[1::2], strict=True)]
            valid = [(row, value) for row, value in pairs if self._is_row(row) and value is not None]
            if len(valid) == len(pairs):
                return dict(self._entry(column, row, value) for row, value in valid)
        raise self._error(
            f"should name a column or RHS, a row of the core file and its value{', then its probability' * single}. "
            "Only costs, coefficients and right-hand sides can be random"
        )

    def _entry(self, column: str, row: str, value: float) -> tuple[str, float]:
        model = self._model
        if column in self._columns and row == self._objective:
            name, own = f"cost({column})", model.cost[self._columns[column]]
        elif column in self._columns:
            name, own = f"coef({row}, {column})", model.polyhedron.matrix[self._rows[row], self._columns[column]]
        elif column.upper() in self._side_sets and row != self._objective:
            name, own = f"rhs({row})", model.right_hand_side(self._rows[row])
        else:
            raise self._error(f"names {column}, which is no column of the core file, and no constraint's RHS")
        if not math.isfinite(value):
            raise self._error("has a value that is not finite")
        self._own[name] = float(own)
        return name, {"REPLACE": value, "ADD": own + value, "MULTIPLY": own * value}[self._change]

    def _as_arrays(
        self, blocks: dict[str, list[tuple[Outcome, float]]], path: Path
    ) -> tuple[list[str], list[np.ndarray], list[np.ndarray]]:
        names: list[str] = []
        outcomes = []
        probabilities = []
        for title, block in blocks.items():
            total = math.fsum(probability for _, probability in block)
            sum_is = f"{path}: the probabilities of {title} sum to {total:.6g}, not 1."
            if abs(total - 1) > _LARGEST_SLIP:
                raise ValueError(f"{sum_is} Correct them.")
            if abs(total - 1) > _ROUNDING:
                warn(f"{sum_is} They are scaled so that they do.", remedy="Check them for a slip.")
            entries = list({name: None for outcome, _ in block for name in outcome})
            possible = [(outcome, probability) for outcome, probability in block if probability]
            names += entries
            outcomes.append(np.array([[each.get(name, self._own[name]) for name in entries] for each, _ in possible]))
            probabilities.append(np.array([probability / total for _, probability in possible]))
        if not names:
            raise ValueError(f"{path} makes nothing random. Read the core file with LinearProgram.from_file.")
        if len(names) > len(self._own):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"{path} gives {twice} two laws. Keep it in one block.")
        return names, outcomes, probabilities
