"""Solvers of cone programs. Each library is imported on first use."""
