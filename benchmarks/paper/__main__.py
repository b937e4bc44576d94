"""Every experiment: the risk, ranking and solver tables, the ablations, and the real data."""

import sys

from . import ablation, ranking, real_data, risk, solver
from .harness import main

sys.exit(main(__doc__, risk.run, ranking.run, solver.run, ablation.run, real_data.run))
