"""The program behind a cvxpy model."""
