"""Sharing the blocks of one call among the processes of a `torch.distributed` group."""

import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..core.diagnostics import issue, silenced, warn_once
from ..core.progress import track
from ..data.cases import Cases
from ..data.conversion import to_numpy
from ..problems.identity import describe_problem, problem_difference
from ..programs.base import Decisions

if TYPE_CHECKING:
    from .config import Config

_PROBED_CASES = 8
_DIFFERENT = (
    "The processes were given different decisions, contexts, settings or calibrations{detail}. Give each the same, "
    "whole: the library shares out the contexts itself."
)


class _Agreement(NamedTuple):
    """What every process must agree on."""

    digest: bytes
    problem: dict[str, Any]
    draws: Tensor | None
    """A few of the model's; None if it cannot repeat them."""


def share_out(
    work: Callable[[slice], dict[str, Tensor]],
    blocks: list[slice],
    config: "Config",
    decisions: Decisions,
    cases: Cases,
) -> list[dict[str, Tensor]]:
    """The result for every block. Each process works on every n-th, whose draws do not depend on who makes them."""
    _check_agreement(config, decisions, cases)
    processes = dist.get_world_size()
    with warn_once() as held:
        mine = [_on_host(work(block)) for block in track(blocks[dist.get_rank() :: processes], "Cases")]
        shares = _gather((mine, dict(held)))
        for _, warnings in shares:
            for topic, warning in warnings.items():
                issue(warning, topic)
    return [shares[number % processes][0][number // processes] for number in range(len(blocks))]


def check_same(*values: Any) -> None:
    """Raise in every process unless all hold equal tensors and settings."""
    if len(set(_gather(_digest(*values)))) > 1:
        raise ValueError(_DIFFERENT.format(detail=""))


def _check_agreement(config: "Config", decisions: Decisions, cases: Cases) -> None:
    _check_group()
    sampler = config.sampler
    settings = sampler.seed, sampler.count, config.tolerance, config.bound, config.score, cases.groups
    probed = cases[:: -(-len(cases) // _PROBED_CASES)]
    draws = None
    repeatable = False
    if sampler.serves(cases):
        draws = sampler.one_each(probed).cpu().double()
        repeatable = torch.equal(draws, sampler.one_each(probed).cpu().double())
    with silenced():
        mine = _Agreement(
            digest=_digest(decisions.digest, cases.x, cases.known, cases.samples, settings),
            problem=describe_problem(config.problem, draws, probed.known),
            draws=draws if repeatable else None,
        )
        first = _gather(mine)[0]
        details = [detail for detail in _gather(_difference(config, mine, first)) if detail is not None]
    if details:
        raise ValueError(_DIFFERENT.format(detail=details[0]))


def _difference(config: "Config", mine: _Agreement, first: _Agreement) -> str | None:
    if mine.digest != first.digest:
        return ""
    if problem_difference(config.problem, first.problem):
        return ": their problems differ"
    if not _same_draws(mine.draws, first.draws):
        return ": their models differ"
    return None


def _same_draws(mine: Tensor | None, first: Tensor | None) -> bool:
    if mine is None or first is None:
        return mine is first
    # A float32 network rounds differently on another machine.
    return mine.shape == first.shape and torch.allclose(
        mine, first, rtol=1e-5, atol=1e-5 * float(first.std(None, False))
    )


def _digest(*values: Any) -> bytes:
    digest = hashlib.blake2b()
    for value in values:
        digest.update(to_numpy(value).tobytes() if isinstance(value, Tensor) else repr(value).encode())
    return digest.digest()


def _on_host(columns: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: values.cpu().clone() for name, values in columns.items()}


def _check_group() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError("shard=True needs a process group. Call torch.distributed.init_process_group first.")


def _gather(value: Any) -> list[Any]:
    """As objects, which every backend can carry, wherever the rows are."""
    _check_group()
    values = [None] * dist.get_world_size()
    try:
        dist.all_gather_object(values, value)
    except RuntimeError as error:
        raise RuntimeError("A worker of this sharded call died or timed out, so no result is given.") from error
    return values
