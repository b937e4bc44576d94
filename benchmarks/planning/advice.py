"""Does the advice solve the planning problem? Its cost, its time, and whether its promises hold."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import highspy
import numpy as np
import torch
from scipy import sparse
from scipy.stats import binom, norm

import torchcredo as tc
from benchmarks.common import data_folder, print_table
from benchmarks.paper.harness import Claim, Options, main, progress

from .demand import BOTH_COSTS, SHORT_COSTS, mean_cost, quantile_forest_orders, read_demand


@dataclass
class TwoStage:
    """`min cost . (z, w)` with `rows @ (z, w) <= loading @ y`, all at least 0. The first `dim` variables are z."""

    cost: np.ndarray
    rows: np.ndarray
    loading: np.ndarray
    dim: int
    binary: bool = False

    def problem(self) -> tc.LinearProgram:
        first = np.arange(len(self.cost)) < self.dim
        return tc.LinearProgram(
            self.rows,
            np.zeros(len(self.rows)),
            bounds=[(0, 1 if is_binary else None) for is_binary in first & self.binary],
            integrality=first & self.binary,
            cost=self.cost,
            uncertain={"b_ub": self.loading},
            recourse=np.flatnonzero(~first),
        )

    def highs_loop(self, draws: np.ndarray, *, warm: bool = True) -> np.ndarray:
        """The plans `[B, d]` for draws `[K, B, p]`: one extensive form, whose right-hand sides change for each case.

        A `warm` solve starts from the last case's basis, so its choice among tied plans depends on that case.
        """
        count = len(draws)
        first = sparse.kron(np.ones((count, 1)), self.rows[:, : self.dim])
        matrix = sparse.hstack([first, sparse.kron(sparse.eye(count), self.rows[:, self.dim :])], format="csr")
        matrix.eliminate_zeros()
        rows, columns = matrix.shape
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 1)
        upper = np.where((np.arange(columns) < self.dim) & self.binary, 1.0, np.inf)
        highs.addVars(columns, np.zeros(columns), upper)
        cost = np.concatenate([self.cost[: self.dim], np.tile(self.cost[self.dim :] / count, count)])
        highs.changeColsCost(columns, np.arange(columns), cost)
        if self.binary:
            highs.changeColsIntegrality(self.dim, np.arange(self.dim), np.ones(self.dim, np.uint8))
        lower = np.full(rows, -np.inf)
        highs.addRows(rows, lower, np.zeros(rows), matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
        plans = []
        for scenarios in draws.transpose(1, 0, 2):
            highs.changeRowsBounds(rows, np.arange(rows), lower, (scenarios @ self.loading.T).ravel())
            if not warm:
                highs.clearSolver()
            highs.run()
            plans.append(highs.getSolution().col_value[: self.dim])
        return np.array(plans)


def newsvendor(short: np.ndarray, left: np.ndarray) -> TwoStage:
    """An order for each product, and what is short and left over."""
    one, none = np.eye(len(short)), np.zeros((len(short), len(short)))
    rows = np.block([[-one, -one, none], [one, none, -one]])
    return TwoStage(np.concatenate([0 * short, short, left]), rows, np.vstack([-one, one]), len(short))


def network(sites: int, towns: int, lease: float | None = None) -> TwoStage:
    """Capacity at each site, or a `lease` of that much capacity; then shipments to the towns, and shortfalls."""
    rng = np.random.default_rng(sites)
    distances = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((towns, 2)), axis=2)
    size = lease or 1.0
    supply = np.hstack([-size * np.eye(sites), np.kron(np.eye(sites), np.ones(towns)), np.zeros((sites, towns))])
    demand = np.hstack([np.zeros((towns, sites)), -np.tile(np.eye(towns), sites), -np.eye(towns)])
    cost = np.concatenate([size * rng.uniform(2, 3, sites), 6 * distances.ravel(), np.full(towns, 20.0)])
    loading = np.vstack([np.zeros((sites, towns)), -np.eye(towns)])
    return TwoStage(cost, np.vstack([supply, demand]), loading, sites, binary=lease is not None)


@dataclass
class Demands:
    """Lognormal demands about 100 that move together, and with two covariates if `slope` is not 0."""

    dim: int
    slope: float = 0.0
    width: float = 1.0
    """As a model, how wide it is beside the truth."""

    def sample(self, num_samples: int, *, x: torch.Tensor | None = None, generator: object = None) -> torch.Tensor:
        shape = (num_samples,) if x is None else (num_samples, len(x))
        noise = torch.randn(*shape, self.dim + 1, generator=generator, dtype=torch.float64)
        shift = 0.0 if x is None else self.slope * x[:, torch.arange(self.dim) % 2]
        return 100 * (shift + self.width * 0.2 * (noise[..., :1] + noise[..., 1:])).exp()

    def rows(self, count: int, seed: int) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        generator = torch.Generator().manual_seed(seed)
        if not self.slope:
            return self.sample(count, generator=generator), {}
        x = torch.randn(count, 2, generator=generator, dtype=torch.float64)
        return self.sample(1, x=x, generator=generator)[0], {"x": x}

    def credo(self, problem: tc.Problem, model: object, rows: int, seed: int, **settings: float) -> tc.Credo:
        credo = tc.Credo(problem, model, seed=seed, **settings)
        (training, before), (held_out, after) = (self.rows(rows, 2 * seed + part) for part in (0, 1))
        return credo.fit(training, **before).calibrate(held_out, **after)


def timed(call: Callable[[], object]) -> tuple[object, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def on_demand(options: Options) -> list[Claim]:
    """A restaurant's daily orders of seven ingredients."""
    folder = data_folder()
    if folder is None:
        return []
    fit, calibration, test = read_demand(folder)
    seeds, trees, draws = (1, 5, 10) if options.quick else (3, 100, 100)
    costs = np.zeros((3, len(SHORT_COSTS), seeds))
    spent = 0.0
    for seed in range(seeds):
        peer = quantile_forest_orders(fit, test.x, options.seed + seed, trees)
        for column, (name, short) in enumerate(SHORT_COSTS.items()):
            model = tc.ForestModel(trees, seed=options.seed + seed)
            credo = tc.Credo(newsvendor(short, BOTH_COSTS - short).problem(), model, epsilon=150, num_samples=draws)
            credo.seed = options.seed + seed
            credo.fit(fit.y, x=fit.x).calibrate(calibration.y, x=calibration.x)
            advice, seconds = timed(partial(credo.recommend, x=test.x, by="cost"))
            spent += seconds / costs[0].size
            plans = advice.decisions.numpy(), peer[name], advice.fixed_decision.numpy()
            costs[:, column, seed] = [mean_cost(orders, test.y, short) for orders in plans]
    names = "the advice", "quantile-forest, one for each product", "the best fixed decision"
    print_table(
        f"Restaurant demand: mean cost for each product and day, over {seeds} seeds. The advice took {spent:.1f} s",
        ["orders", *(f"a unit short costs {name}" for name in SHORT_COSTS)],
        [[name, *(f"{cost:.2f}" for cost in row.mean(1))] for name, row in zip(names, costs, strict=True)],
    )
    return []


def with_the_true_law(options: Options) -> list[Claim]:
    """The advice's mean cost in fresh scenarios, beside the optimum's, which is exact or from many draws."""
    draws, rows, many, fresh, seeds = (20, 20, 40, 200, 1) if options.quick else (500, 100, 2000, 20_000, 3)
    jobs = {
        "newsvendor, ratio 0.8": (newsvendor(np.array([4.0]), np.array([1.0])), Demands(1), 0.8),
        "newsvendor, ratio 0.95": (newsvendor(np.array([19.0]), np.array([1.0])), Demands(1), 0.95),
        "capacity at 4 sites for 6 towns, with covariates": (network(4, 6), Demands(6, slope=0.3), None),
        "leasing some of 5 sites for 8 towns": (network(5, 8, lease=220), Demands(8), None),
    }
    table = []
    for name, (job, law, ratio) in progress(jobs.items(), "Problems"):
        problem = job.problem()
        new = law.rows(5, 10**6)[1]
        generator = torch.Generator().manual_seed(options.seed)
        outcomes = law.sample(fresh, **new, generator=generator).view(fresh, -1, law.dim)

        def cost(plans: object, outcomes: torch.Tensor = outcomes, problem: tc.Problem = problem) -> float:
            plans = torch.as_tensor(plans).view(outcomes.shape[1], -1)
            return float(
                np.mean([problem.objective(z, y).mean() for z, y in zip(plans, outcomes.unbind(1), strict=True)])
            )

        if ratio:
            least = cost([100 * np.exp(0.2 * 2**0.5 * norm.ppf(ratio))])
        elif job.binary:
            least = min(cost(np.array(plan)) for plan in product((0.0, 1.0), repeat=job.dim) if sum(plan) >= 3)
        else:
            least = cost(job.highs_loop(law.sample(many, **new, generator=generator).numpy()))
        excesses = []
        for seed in range(options.seed, options.seed + seeds):
            credo = law.credo(problem, law, rows, seed, num_samples=draws, relative_epsilon=0.1)
            excesses.append(cost(credo.recommend(**new, by="cost").decisions) / least - 1)
        for_the_mean = cost(problem.solve(outcomes.mean(0))) / least - 1
        table.append([name, f"{np.mean(excesses):.2%}", f"{max(excesses):.2%}", f"{for_the_mean:.1%}"])
    print_table(
        f"Cost above the optimum, with the true law as the model, {draws} draws, {rows} + {rows} rows, {seeds} seeds",
        ["problem", "advice, mean", "advice, worst seed", "plan for the mean"],
        table,
    )
    return []


def against_a_loop(options: Options) -> list[Claim]:
    """All of `recommend`, beside one extensive form for each calibration row and new case."""
    draws, rows = (10, 20) if options.quick else (100, 100)
    short = SHORT_COSTS["1 to 9, by product"]
    jobs = {
        "orders of 7 products": (newsvendor(short, BOTH_COSTS - short), rows),
        "capacity at 4 sites for 6 towns": (network(4, 6), rows),
        "capacity at 10 sites for 30 towns": (network(10, 30), rows // 5),
        "leasing some of 5 sites for 8 towns": (network(5, 8, lease=220), rows // 5),
    }
    table = []
    for name, (job, count) in progress(jobs.items(), "Problems"):
        law = Demands(job.loading.shape[1], slope=0.3)
        credo = law.credo(
            job.problem(), tc.ResidualModel(), count, options.seed, num_samples=draws, relative_epsilon=0.1
        )
        x = law.rows(count + count // 4, 10**6)[1]["x"]
        samples = credo.model.sample(draws, x=x, generator=torch.Generator().manual_seed(0)).numpy()
        new = x[count:]
        _, ours = timed(partial(credo.recommend, x=new, by="cost"))
        loops = [timed(partial(job.highs_loop, samples, warm=warm))[1] for warm in (False, True)]
        beside = [f"{loop:.2f} s ({ours / loop:.1f}x)" for loop in loops]
        table.append([name, f"{count} + {len(new)}", f"{ours:.2f} s", *beside])
    print_table(
        f"Processor time on one thread, with {draws} draws",
        [
            "problem",
            "calibration rows + new cases",
            "`recommend`",
            "highspy loop (ours over it)",
            "the same, warm-started",
        ],
        table,
    )
    return []


def promises(options: Options) -> list[Claim]:
    """The certificate and the service level, each at 90% confidence, against their true values."""
    trials, rows, fresh = (2, 40, 200) if options.quick else (60, 200, 20_000)
    law = Demands(3)
    outcomes = law.rows(fresh, 10**6)[0].numpy()
    cover = tc.LinearProgram(-np.eye(3), np.zeros(3), bounds=(0, None), cost=np.ones(3), uncertain={"b_ub": -np.eye(3)})
    orders = newsvendor(np.full(3, 4.0), np.ones(3)).problem()
    least = 3 * np.quantile(outcomes.max(1), 0.9)
    table, claims = [], []
    for name, width in {"right": 1.0, "half as wide": 0.5, "a fifth as wide": 0.2}.items():
        model = Demands(3, width=width)
        certified, served, own, excess = [], [], [], []
        for trial in progress(range(options.seed, options.seed + trials), name):
            advice = law.credo(orders, model, rows, trial, epsilon=150).recommend(confidence=0.9)
            left = advice.decisions.numpy() - outcomes
            certified.append(float(advice.certificate) >= (np.maximum(left, -4 * left).sum(1) > 150).mean())
            credo = law.credo(cover, model, rows, trial, relative_epsilon=0.5)
            plan = credo.recommend(by="cost", service_level=0.9, confidence=0.9).decisions.numpy()
            served.append((outcomes <= plan).all(1).mean())
            excess.append(plan.sum() / least - 1)
            draws = model.sample(1000, generator=torch.Generator().manual_seed(trial)).numpy()
            own.append((outcomes <= np.quantile(draws.max(1), 0.9)).all(1).mean())
        kept = {"certificate": sum(certified), "service level": int((np.array(served) >= 0.9).sum())}
        shares = [f"{count} of {trials}" for count in kept.values()]
        table.append([name, *shares, f"{np.mean(served):.1%}", f"{np.mean(excess):.1%}", f"{np.mean(own):.1%}"])
        claims += [
            Claim(
                f"The {what} holds, with a model that is {name}",
                f"{count} of {trials}",
                binom.cdf(count, trials, 0.9) > 1e-3,
                is_promise=True,
            )
            for what, count in kept.items()
        ]
    header = ["model", "certificate held", "service level held", "true service level", "cost above the least"]
    print_table(
        f"Three demands, {rows} calibration rows, a service level of 90%, at 90% confidence",
        [*header, "service level of the model's own 90% plan"],
        table,
    )
    return claims


EXPERIMENTS = on_demand, with_the_true_law, against_a_loop, promises

if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit(main(__doc__, *EXPERIMENTS))
