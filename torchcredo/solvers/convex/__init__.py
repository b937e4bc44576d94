"""Solvers for models written in cvxpy. `SolverChoice` picks one; each library is imported on first use."""
