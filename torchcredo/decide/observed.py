"""The columns of an audit that come from the calibration rows alone."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..conformal.certificate import certifiable_epsilon, upper_limit
from ..conformal.checks import check_enough_rows
from ..core.chunks import CHUNK
from ..data.conversion import to_numpy
from ..programs.base import Decisions
from .blocks import Columns
from .calibration import Calibration
from .outcomes import Frequent, judged_by_regrets, most_frequent, optima_of
from .record import Record
from .setting import Setting

_MOST_RIVALS = 64
_MOST_RIVAL_ROWS = 2000
_WITHOUT_ROWS = {
    "certificate": 1.0,
    "observed_failures": 0.0,
    "observed_infeasible": 0.0,
    "calibration_rows": 0.0,
    "mean_regret": math.nan,
    "certifiable_epsilon": math.inf,
    "rival_wins": 0.0,
    "rival": math.nan,
}
OBSERVED = tuple(_WITHOUT_ROWS)


def past_optima(setting: Setting, calibration: Calibration) -> Frequent:
    """The calibration rows' optima. Ask for them before any regrets, which then need no second solve."""

    def solve() -> Frequent:
        frequent = most_frequent(optima_of(setting.problem, calibration.rows[:_MOST_RIVAL_ROWS]))
        return Frequent(frequent.points[:_MOST_RIVALS], frequent.place.masked_fill(frequent.place >= _MOST_RIVALS, -1))

    return calibration.derived.get(("optima", setting.problem_key), solve)


def observed_columns(record: Record, codes: Tensor | None, level: float, target: float) -> Columns:
    """Each `[B, W]` for cases in the groups `codes`, or `[1, W]`.

    Each certificate may be wrong with the chance `level`. "rival" is a place among the `past_optima`.
    """
    if codes is None:
        return dict(zip(OBSERVED, _table(record, None, level, target)[:, None], strict=True))
    present, place = codes.unique(return_inverse=True)
    table = torch.stack([_table(record, code, level, target) for code in present.tolist()], 1)
    return dict(zip(OBSERVED, table[:, place], strict=True))


def _table(record: Record, code: int | None, level: float, target: float) -> Tensor:
    """One row for each of the `OBSERVED` columns."""
    if code == -1:
        return record.query.y.new_tensor(list(_WITHOUT_ROWS.values()))[:, None].expand(-1, record.plans.width)

    def tabulate() -> Tensor:
        failures, rows = record.failures(code)
        check_enough_rows(rows, level)
        members = record.calibration.members(code)
        regrets = record.regrets()
        wins = _rival_wins(record, regrets.values, code)
        most, rival = wins.max(1)
        columns = {
            "certificate": torch.from_numpy(upper_limit(to_numpy(failures), rows, level)).to(failures.device),
            "observed_failures": failures,
            "observed_infeasible": record.infeasible(code),
            "calibration_rows": torch.full_like(failures, rows),
            "mean_regret": regrets.values[members].mean(0),
            "certifiable_epsilon": certifiable_epsilon(record.beyond_share(regrets)[members], level, target),
            "rival_wins": most,
            "rival": (rival - 1).double().masked_fill(most == 0, math.nan),
        }
        return torch.stack([columns[name].double() for name in OBSERVED])

    return record.remembered(("observed", code, level, target), tabulate)


def _rival_wins(record: Record, regrets: Tensor, code: int | None) -> Tensor:
    """`[W, 1 + R]`: in how many rows each rival makes each decision fail. The first column is zero."""
    query = record.query
    problem = record.setting.problem
    rivals = past_optima(record.setting, record.calibration)
    counted = torch.zeros_like(query.y[:, :1], dtype=torch.bool)
    counted[record.calibration.members(code)] = True
    failed = record.failed() & counted
    wins = query.y.new_zeros(record.plans.width, len(rivals.points) + 1)
    if not len(rivals.points):
        return wins
    if judged_by_regrets(problem, query):
        # A rival's regret could take a solve in every row, so it counts only where it was the optimum.
        wins.index_add_(1, rivals.place + 1, failed[: len(rivals.place)].T.double())
        wins[:, 0] = 0
        return wins
    theirs = problem.regrets(replace(query, decisions=Decisions(rivals.points, query.rounding), assignment=None)).values
    size = max(1, 4 * CHUNK // wins.numel())
    for own, other, lost in zip(regrets.split(size), theirs.split(size), failed.split(size), strict=True):
        lead = own[:, :, None] - other[:, None] - query.epsilon
        beats = (lead > 1e-9 * own[:, :, None]) | (other[:, None] == 0)
        wins[:, 1:] += (beats & lost[:, :, None]).sum(0)
    return wins
