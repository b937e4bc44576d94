"""Monitors that were saved in format 2, which goes with another kind of rule and keeps less of each case."""

from dataclasses import dataclass, replace

import torch

from ..core.diagnostics import silenced, warn
from ..data.cases import EPS, Cases
from ..decide.config import OWN_SOLVES
from ..decide.ledger import Entry, Ledger
from ..decide.rules import LeastRiskyRule, Rule
from ..decide.scenarios import fewer, first_best, losses_against
from ..programs.base import Decisions
from .archive import State

_STRESSES = (-2.0, -0.7, 0.5, 1.0, 1.6, 2.5)
"""In standard deviations."""
_DRAWS_BESIDE_STRESSES = 3


@dataclass(frozen=True, eq=False, repr=False)
class OwnOptimaRule(Rule):
    """The best of the optima for a case's mean scenario, for that mean shifted up and down, and for a few draws."""

    base: LeastRiskyRule
    aim: str

    def _decide(self, cases: Cases) -> Decisions:
        config = self.config.for_choosing()
        program = config.program
        cases = self.base.average.with_draws(cases)
        chosen = []
        for block in config.sampler.blocks(cases):
            draws = config.sampler.scenarios(cases[block])
            mean = draws.y.mean(0, keepdim=True)
            tried = [mean, fewer(draws, OWN_SOLVES).y]
            if not program.is_affine:
                shifted = mean + mean.new_tensor(_STRESSES)[:, None, None] * draws.y.std(0, correction=0)
                tried = [mean, shifted.clamp(draws.y.amin(0), draws.y.amax(0)), fewer(draws, _DRAWS_BESIDE_STRESSES).y]
            own = torch.arange(draws.shape[1], device=config.device)
            with silenced():
                optima = program.solve(replace(draws, y=torch.cat(tried)))
                assert optima.point is not None
                points = torch.where(optima.found[..., None], optima.point, self.base.average.fallback)
                costs = torch.cat([program.evaluate(Decisions(one, assignment=own), draws).value for one in points], 2)
            failed = losses_against(costs, costs.amin(2), config.tolerance, draws.rounding).failed
            columns = {"risk": failed.double().mean(0), "regret": costs.mean(0)}
            chosen.append(points[first_best(columns, self.aim, "risk", "regret")[:, 0], own])
        return config.problem.checked_each(torch.cat(chosen), EPS)


def migrated_rule(rule: LeastRiskyRule, aim: str) -> Rule:
    """The saved rule chose by risk or by regret: among common candidates if it had any, or else a case's optima."""
    config = rule.config
    if aim == "regret" and config.program.is_affine:
        return rule.average
    if rule.candidates is not None:
        return rule if aim == "risk" else replace(rule.average, candidates=rule.candidates)
    if not config.problem.has_recourse:
        return OwnOptimaRule(config, rule, aim)
    warn(
        "This monitor's rule has changed: it now solves the stochastic program, where it chose among the optima of "
        "single scenarios. Its past and its waiting cases are kept, but its certificate is the old rule's.",
        remedy="For a certificate of the new rule, start a monitor from new advice.",
    )
    return rule if aim == "risk" else rule.average


def migrated_ledger(ledger: Ledger, metadata: State) -> Ledger:
    """The file holds only what was learnt from the settled cases, which thus becomes the state to start from."""
    for entry in ledger:
        entry.closed = entry.case not in ledger.waiting
        entry.revised_risk = entry.risk
        entry.revised_regret_bound = entry.regret_bound
    # The command kept its own list of the labels that it was done with.
    form = metadata.get("command")
    labels = [*(form.get("warmup") or ()), *form.get("dropped", ())] if isinstance(form, dict) else []
    return replace(ledger, closed=[Entry(label, closed=True) for label in labels])
