"""Slow, plain answers to test against, and small stand-ins for models."""

import itertools
import json
from pathlib import Path

import numpy as np
import torch

CASES = json.loads((Path(__file__).parent / "cases.json").read_text())


def brute_vertices(A, b):
    found = []
    for rows in itertools.combinations(range(len(A)), A.shape[1]):
        if abs(np.linalg.det(A[list(rows)])) > 1e-10:
            point = np.linalg.solve(A[list(rows)], b[list(rows)])
            if (A @ point <= b + 1e-9).all() and not any(np.allclose(point, other, atol=1e-8) for other in found):
                found.append(point)
    return np.array(found)


def brute_margins(decisions, rivals, y, epsilon=0.0, cost=None, loading=None):
    """[N, D], by a loop over the decisions."""
    loading = np.eye(rivals.shape[1]) if loading is None else loading
    costs = y @ loading.T + (0 if cost is None else cost)
    columns = []
    for z in np.asarray(decisions):
        others = rivals[np.abs(rivals - z).max(1) > 1e-9] - z
        slack, length = epsilon + costs @ others.T, np.linalg.norm(others @ loading, axis=1)
        margin = (slack[:, length > 1e-12] / length[length > 1e-12]).min(1, initial=np.inf)
        least = slack.min(1, initial=epsilon)
        columns.append(np.where(least >= -1e-12, np.maximum(margin, 0), least))
    return np.stack(columns, 1)


def random_polytope(rng, dim, cuts=4):
    A = np.vstack([np.eye(dim), -np.eye(dim), rng.normal(size=(cuts, dim))])
    return A, np.concatenate([rng.uniform(0.5, 1.5, 2 * dim), rng.uniform(0.3, 1.5, cuts)])


def rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def choose(count, of):
    return np.array([[float(j in chosen) for j in range(of)] for chosen in itertools.combinations(range(of), count)])


def subsets(items):
    return np.array(list(itertools.product((0.0, 1.0), repeat=items)))


class Fixed:
    """A model that always draws the given scenarios."""

    def __init__(self, draws):
        self.draws = torch.as_tensor(np.asarray(draws)) if not torch.is_tensor(draws) else draws

    def sample(self, num_samples, *, x=None, generator=None):
        draws = self.draws[torch.arange(num_samples, device=self.draws.device) % len(self.draws)]
        return draws if x is None else draws[:, None].expand(-1, len(x), -1)


class Shifted:
    """The model N(x + bias, scale^2 I); without contexts, N(bias, scale^2 I)."""

    def __init__(self, scale=1.0, bias=0.0):
        self.scale, self.bias = scale, torch.as_tensor(bias, dtype=torch.float64)

    def sample(self, num_samples, *, x=None, generator=None):
        mean = self.bias if x is None else x + self.bias.to(x)
        noise = torch.randn(num_samples, *mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        return mean + self.scale * noise


def travel_network(data):
    import pandas as pd

    folder = data / "la_travel"
    A, b = (pd.read_csv(folder / f"{name}_downtwon_1221to1256.csv").to_numpy(float) for name in "Ab")
    return A, b.ravel(), pd.read_csv(folder / "Y_twoyear.csv"), pd.read_csv(folder / "X_twoyear.csv")
