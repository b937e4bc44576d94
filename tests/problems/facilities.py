"""Simulated facility location, written in several ways, with its regrets by brute force over the sites."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

import torchcredo as tc
from tests.references import subsets

NAMED = {"uncertain": ["ship*", "demand*"], "recourse": ["ship*"]}

YIELDS = np.array([2.5, 3, 20])
FARM = """Maximize
 profit: -150 wheat - 230 corn - 260 beets - 238 buy_wheat - 210 buy_corn
   + 170 sell_wheat + 150 sell_corn + 36 sell_beets + 10 sell_extra_beets
Subject To
 land: wheat + corn + beets <= 500
 feed_wheat: {} wheat + buy_wheat - sell_wheat >= 200
 feed_corn: {} corn + buy_corn - sell_corn >= 240
 harvest: {} beets - sell_beets - sell_extra_beets >= 0
 quota: sell_beets <= 6000
End
"""


@dataclass
class Facilities:
    """A scenario is the shipping costs, site by site, and then the demands."""

    fixed: np.ndarray
    capacity: np.ndarray
    shipping: np.ndarray
    demand: np.ndarray
    constant: float = 7.0

    @classmethod
    def random(cls, seed, sites=3, customers=4):
        rng = np.random.default_rng(seed)
        demand = rng.uniform(5, 15, customers).round(2)
        capacity = (rng.uniform(1.6, 2.6, sites) * demand.sum() / sites).round(1)
        return cls(
            rng.uniform(20, 60, sites).round(1), capacity, rng.uniform(1, 9, (sites, customers)).round(2), demand
        )

    def scenarios(self, count, seed=0):
        typical = np.r_[self.shipping.ravel(), self.demand]
        return typical * np.random.default_rng(seed).uniform(0.6, 1.4, (count, len(typical)))

    @property
    def plans(self):
        return subsets(len(self.fixed)).astype(float)

    @property
    def rows(self):
        """What each site sends, and minus what each customer gets."""
        sites, customers = self.shipping.shape
        return np.vstack([np.kron(np.eye(sites), np.ones(customers)), -np.tile(np.eye(customers), sites)])

    def cost(self, plan, y):
        shipping, demand = np.split(y, [self.shipping.size])
        result = linprog(shipping, self.rows, np.r_[self.capacity * plan, -demand])
        return self.constant + self.fixed @ plan + result.fun if result.success else np.inf

    def costs(self, y):
        return np.array([[self.cost(plan, row) for plan in self.plans] for row in y])

    def from_arrays(self, **options):
        sites, customers = self.shipping.shape
        inputs = np.eye(self.shipping.size + customers)
        return tc.LinearProgram(
            np.hstack([-np.eye(sites + customers, sites) * self.capacity, self.rows]),
            np.zeros(sites + customers),
            bounds=[(0, 1)] * sites + [(0, None)] * self.shipping.size,
            integrality=np.arange(sites + self.shipping.size) < sites,
            cost=np.r_[self.fixed, np.zeros(self.shipping.size)],
            uncertain={
                "cost": np.vstack([0 * inputs[:sites], inputs[:-customers]]),
                "b_ub": np.vstack([0 * inputs[:sites], -inputs[-customers:]]),
            },
            recourse=range(sites, sites + self.shipping.size),
            **options,
        )

    def lp_text(self):
        sites, customers = map(range, self.shipping.shape)
        objective = [f"{self.fixed[i]} open_{i}" for i in sites]
        objective += [f"{self.shipping[i, j]} ship_{i}_{j}" for i in sites for j in customers]
        lines = ["Minimize", f" total: {' + '.join(objective)} + {self.constant}", "Subject To"]
        for i in sites:
            lines.append(
                f" room_{i}: {' + '.join(f'ship_{i}_{j}' for j in customers)} - {self.capacity[i]} open_{i} <= 0"
            )
        for j in customers:
            lines.append(f" demand_{j}: {' + '.join(f'ship_{i}_{j}' for i in sites)} >= {self.demand[j]}")
        return "\n".join([*lines, "Binary", " ".join(f"open_{i}" for i in sites), "End", ""])

    def mps_text(self):
        sites, customers = map(range, self.shipping.shape)
        lines = ["NAME plants", "ROWS", " N total", *(f" L room_{i}" for i in sites)]
        lines += [*(f" G demand_{j}" for j in customers), "COLUMNS"]
        lines += [f" open_{i} total {self.fixed[i]} room_{i} {-self.capacity[i]}" for i in sites]
        for i, j in np.ndindex(self.shipping.shape):
            lines += [f" ship_{i}_{j} total {self.shipping[i, j]} room_{i} 1", f" ship_{i}_{j} demand_{j} 1"]
        lines += ["RHS", f" rhs total {-self.constant}", *(f" rhs demand_{j} {self.demand[j]}" for j in customers)]
        return "\n".join([*lines, "BOUNDS", *(f" BV bound open_{i}" for i in sites), "ENDATA", ""])

    def pulp_model(self):
        import pulp

        sites, customers = map(range, self.shipping.shape)
        model = pulp.LpProblem("plants")
        opened = [model.add_variable(f"open_{i}", cat="Binary") for i in sites]
        ship = {(i, j): model.add_variable(f"ship_{i}_{j}", 0) for i in sites for j in customers}
        shipping = pulp.lpSum(self.shipping[pair] * amount for pair, amount in ship.items())
        model += pulp.lpDot(self.fixed.tolist(), opened) + shipping + self.constant
        for i in sites:
            model += pulp.lpSum(ship[i, j] for j in customers) <= self.capacity[i] * opened[i], f"room_{i}"
        for j in customers:
            model += pulp.lpSum(ship[i, j] for i in sites) >= self.demand[j], f"demand_{j}"
        return model

    def pyomo_model(self):
        import pyomo.environ as pyo

        sites, customers = map(range, self.shipping.shape)
        m = pyo.ConcreteModel()
        m.open = pyo.Var(sites, domain=pyo.Binary)
        m.ship = pyo.Var(sites, customers, domain=pyo.NonNegativeReals)
        shipping = sum(self.shipping[pair] * m.ship[pair] for pair in m.ship)
        m.total = pyo.Objective(expr=sum(self.fixed[i] * m.open[i] for i in sites) + shipping + self.constant)
        m.room = pyo.Constraint(sites, rule=lambda m, i: sum(m.ship[i, :]) <= self.capacity[i] * m.open[i])
        m.demand = pyo.Constraint(customers, rule=lambda m, j: sum(m.ship[:, j]) >= self.demand[j])
        return m


def transport(sites=3, towns=4):
    """Buy capacity, then ship or fall short. Many routes cost the same."""
    rng = np.random.default_rng(0)
    sent, received = np.kron(np.eye(sites), np.ones(towns)), np.tile(np.eye(towns), sites)
    matrix = np.block(
        [[-np.eye(sites), sent, np.zeros((sites, towns))], [np.zeros((towns, sites)), -received, -np.eye(towns)]]
    )
    return tc.LinearProgram(
        matrix,
        np.zeros(sites + towns),
        bounds=(0, None),
        cost=np.r_[np.full(sites, 2), rng.integers(1, 4, sites * towns), np.full(towns, 9)],
        uncertain={"b_ub": -np.eye(sites + towns, towns, -sites)},
        recourse=range(sites, matrix.shape[1]),
    )
