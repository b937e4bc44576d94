"""Clarabel, called directly on the compiled arrays, one instance at a time."""

from typing import Any

import numpy as np
from scipy import sparse

from .cones import ConeProgram, Cones, Instances
from .optimality import Solutions, cost_scale


def _tolerances(tolerance: float) -> dict[str, Any]:
    return dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)


ATTEMPTS = (
    _tolerances(1e-11),
    _tolerances(1e-9),
    _tolerances(1e-10) | {"max_step_fraction": 0.8, "equilibrate_enable": False},
)
"""Settings to try in turn: interior points sometimes stall short of a tight tolerance, or on one path."""


def interior_point(program: ConeProgram, instances: Instances, options: dict[str, Any]) -> tuple[Solutions, np.ndarray]:
    """Proposed solutions, which the caller verifies, and Clarabel's word for how each solve ended."""
    import clarabel

    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": False, "max_threads": 1} | options).items():
        setattr(settings, name, value)
    cones = _cones(program.cones)
    count = len(instances.q)
    above = program.P.rows <= program.P.columns
    P = sparse.csc_array((np.ones(above.sum()), (program.P.rows[above], program.P.columns[above])), program.P.shape)
    A = program.A.matrix(instances.A[0])
    scale = cost_scale(instances)
    P_entries = np.broadcast_to(instances.P[:, above], (count, P.nnz))
    A_entries = np.broadcast_to(instances.A, (count, A.nnz))
    solutions = Solutions.none(program, count)
    endings = np.empty(count, dtype=object)
    for row in range(count):
        P.data = P_entries[row] / scale[row]
        A.data = A_entries[row]
        found = clarabel.DefaultSolver(P, instances.q[row] / scale[row], A, instances.b[row], cones, settings).solve()
        endings[row] = str(found.status)
        if "Infeasible" not in endings[row]:
            solutions.x[row] = found.x
            solutions.s[row] = found.s
            solutions.z[row] = found.z
    return solutions._replace(z=solutions.z * scale[:, None]), endings


def _cones(cones: Cones) -> list[Any]:
    import clarabel

    return [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonneg),
        *(clarabel.SecondOrderConeT(size) for size in cones.second_order),
        *(clarabel.PSDTriangleConeT(size) for size in cones.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        *(clarabel.PowerConeT(exponent) for exponent in cones.power),
        *(clarabel.GenPowerConeT(exponents, 1) for exponents in cones.general_power),
    ]
