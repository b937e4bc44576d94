"""Two-stage stochastic programs from SMPS files."""

import os
from pathlib import Path
from typing import Any

import torch

from .io.smps import SmpsReader, find_files
from .models import DiscreteLaw
from .problems import LinearProgram


def read_smps(path: str | os.PathLike[str], **options: Any) -> tuple[LinearProgram, DiscreteLaw]:
    """Read a two-stage stochastic program in SMPS format.

    The stochastic file may have the sections INDEP, BLOCKS and SCENARIOS, with DISCRETE laws that replace, add to or
    multiply costs, coefficients and right-hand sides. Probabilities that sum to within 0.02 of 1 are scaled to 1, with
    a warning if they miss by more than 1e-4.

    Args:
        path: The core file (`.cor`, `.core` or `.mps`), the time file (`.tim` or `.time`) or the stochastic file
            (`.sto` or `.stoch`); or the stem that they share. Each may be gzipped.
        **options: `maximize` and the solver's options, as for `LinearProgram.from_file`.

    Returns:
        The problem, whose decision is the first stage and whose scenario is the random entries; and their law, which
        is a scenario model. `law.sample(K)` draws `[K, p]`, and `law.support()` lists the scenarios with their weights.

    Raises:
        ValueError: If a file is missing or damaged, there are not two stages, or the law is of another kind.
    """
    core, time, stochastic = find_files(Path(path))
    reader = SmpsReader(core)
    recourse = reader.read_recourse(time)
    names, outcomes, probabilities = reader.read_law(stochastic)
    problem = LinearProgram.from_file(core, uncertain=names, recourse=recourse, **options)
    law = DiscreteLaw(
        [*map(torch.from_numpy, outcomes)], [*map(torch.from_numpy, probabilities)], problem.scenario_names or names
    )
    return problem, law
