"""The promises in money, simulated with right, narrow and biased models, beside what the model alone would say.

Three suppliers' prices follow two covariates. The truth for each trial comes from fresh cases.
"""

import sys
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import binom
from torch import Tensor

import torchcredo as tc
from benchmarks.common import print_table
from benchmarks.paper.harness import Claim, Options, main, progress

LEVEL = 0.9
MAX_RISK = 0.1
ERROR = 0.05
DRAWS = 50
TODAY = [0.0, 1.0, 0.0]
CAPACITY = 14.0
EFFECTS = torch.tensor([[3.0, 0.0, -2.0], [0.0, 1.0, 2.0]], dtype=torch.float64)


@dataclass
class Prices:
    """The true law has the `width` 1 and no `bias`. Gains are the negated costs."""

    sign: int = 1
    width: float = 1.0
    bias: float = 0.0

    def sample(self, num_samples: int, *, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        noise = torch.randn(num_samples, len(x), 3, generator=generator, dtype=torch.float64)
        return self.sign * (10 + x @ EFFECTS + 1.5 * self.width * noise + self.bias * x.new_tensor([1.0, 0.0, 0.0]))

    def rows(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.randn(count, 2, generator=generator, dtype=torch.float64)
        return x, self.sample(1, x=x, generator=generator)[0]


def trial(model: Prices, rows: int, fresh: int, seed: int) -> dict[str, float]:
    generator = torch.Generator().manual_seed(seed)
    sign = model.sign
    x, y = Prices(sign).rows(200 + rows, generator)
    new, outcomes = Prices(sign).rows(fresh, generator)
    # Given as samples, the draws take one call for all the cases.
    past_draws, new_draws = (model.sample(DRAWS, x=part, generator=generator) for part in (x[200:], new))
    credo = tc.Credo(tc.FiniteProblem(np.eye(3), maximize=sign < 0), epsilon=0.5, seed=seed)
    credo.fit(y[:200]).calibrate(y[200:], samples=past_draws)
    advice = credo.recommend(samples=new_draws, by="cost", level=LEVEL, max_risk=MAX_RISK, against={"today": TODAY})

    prices = sign * outcomes
    costs = (advice.decisions * prices).sum(1)
    failed = costs - prices.amin(1) > 0.5
    drawn = (advice.decisions * sign * new_draws).sum(2)
    model_risk = (drawn - (sign * new_draws).amin(2) > 0.5).double().mean(0)
    true_saving = ((10 + new @ EFFECTS) * (new.new_tensor(TODAY) - advice.decisions)).sum(1).mean()
    drawn_savings = (sign * new_draws[:, :, 1] - drawn).mean(0)[:rows]
    saving = advice.savings.loc["today"]

    # As many cases as keep the model's own mean risk within the limit.
    ordered, order = model_risk.sort()
    trusted = order[ordered.cumsum(0) <= MAX_RISK * torch.arange(1, fresh + 1)]
    return {
        "bound": float((costs <= sign * advice.objective_bound).double().mean()),
        "bound, model": float((costs <= drawn.quantile(LEVEL, 0)).double().mean()),
        "automated": float(advice.automatic.double().mean()),
        "max_risk": bool(advice.automatic.any() and failed[advice.automatic].double().mean() > MAX_RISK),
        "max_risk, model": bool(failed[trusted].double().mean() > MAX_RISK),
        "saving": not saving["lower"] <= true_saving <= saving["upper"],
        "saving, model": bool(abs(drawn_savings.mean() - true_saving) > 1.96 * drawn_savings.std() / rows**0.5),
        **infeasibility(model, x, sign * y, generator),
    }


def infeasibility(model: Prices, x: Tensor, y: Tensor, generator: torch.Generator) -> dict[str, float]:
    """The first price stands for a demand that a fixed capacity must meet."""
    sign = model.sign
    problem = tc.LinearProgram([[-1]], [0], bounds=(0, 100), cost=[sign], uncertain={"b_ub": [[-1]]}, maximize=sign < 0)
    certificate = tc.Credo(problem).calibrate(y[:, :1]).certify([CAPACITY], event="infeasible")
    truth = torch.special.ndtr((10 - CAPACITY) / EFFECTS[:, 0].square().sum().add(1.5**2).sqrt())
    believed = (sign * model.sample(DRAWS, x=x, generator=generator)[..., 0] > CAPACITY).double().mean()
    return {"infeasible": bool(certificate < truth), "infeasible, model": bool(believed < truth)}


def run(options: Options) -> list[Claim]:
    trials, rows, fresh = (1, 100, 200) if options.quick else (50, 1000, 5000)
    models = {"right": {}, "a third as wide": {"width": 1 / 3}, "biased": {"bias": -1.5}}
    means = {}
    for sense, sign in {"costs": 1, "gains": -1}.items():
        for name, faults in models.items():
            seeds = [options.seed_for("promises", sense, name, number) for number in range(trials)]
            results = [trial(Prices(sign, **faults), rows, fresh, seed) for seed in progress(seeds, name)]
            means[f"{sense}, {name}"] = {key: np.mean([result[key] for result in results]) for key in results[0]}

    promises = {
        "bound": f"objective within its bound at {LEVEL}",
        "max_risk": f"trials in which max_risk={MAX_RISK} broke",
        "saving": "trials in which the saving's interval missed",
        "infeasible": "trials in which the limit on infeasibility was too low",
    }
    print_table(
        f"{trials} trials of {rows:,} calibration rows and {fresh:,} fresh cases; in brackets, by the model alone",
        ["model", *promises.values(), "cases automated"],
        [
            [name, *(f"{mean[key]:.3f} ({mean[key + ', model']:.3f})" for key in promises), f"{mean['automated']:.2f}"]
            for name, mean in means.items()
        ],
    )
    most = binom.isf(0.001, trials, ERROR) / trials
    covered = min(mean["bound"] for mean in means.values())
    claims = [
        Claim(f"The bound on the objective covers {LEVEL}", f"{covered:.3f}", covered >= LEVEL - 0.005, is_promise=True)
    ]
    for key in ("max_risk", "infeasible"):
        worst = max(mean[key] for mean in means.values())
        claims.append(
            Claim(
                f"The {promises[key]} are at most {ERROR}, up to noise", f"{worst:.3f}", worst <= most, is_promise=True
            )
        )
    return claims


if __name__ == "__main__":
    sys.exit(main(__doc__, run))
