"""Sharing the blocks of one call among the processes of a `torch.distributed` group."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..core.diagnostics import issue
from .estimator import Findings


class Shards:
    """Each process takes every n-th block. A block's draws depend on its number alone, so the results are the same."""

    def __init__(self, *inputs: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError("shard=True needs a process group. Call torch.distributed.init_process_group first.")
        self.mine = slice(dist.get_rank(), None, dist.get_world_size())
        digest = hashlib.blake2b()
        for value in inputs:
            digest.update(
                value.detach().double().cpu().numpy().tobytes() if torch.is_tensor(value) else repr(value).encode()
            )
        if len(set(self._gather(digest.digest()))) > 1:
            raise ValueError(
                "The processes were given different decisions, contexts, settings or calibrations. Give each the "
                "same, whole: the library shares out the contexts itself."
            )

    def join(self, columns: dict[str, Tensor], findings: Findings, warnings: dict[str, str]) -> Findings:
        """Complete `columns`, which are zero in the other processes' rows, in place; and pool what was found."""
        pooled = Findings()
        for their_findings, their_warnings in self._gather((findings, warnings)):
            pooled.merge(their_findings)
            for topic, message in their_warnings.items():
                issue(message, topic)
        with _named_failure():
            for column in columns.values():
                dist.all_reduce(column)
        return pooled

    @staticmethod
    def _gather(value: Any) -> list[Any]:
        values = [None] * dist.get_world_size()
        with _named_failure():
            dist.all_gather_object(values, value)
        return values


@contextmanager
def _named_failure() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RuntimeError("A worker of this sharded call died or timed out, so no result is given.") from error
