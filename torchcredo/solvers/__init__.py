"""The only code that talks to HiGHS, cvxpylayers, cdd and Qhull. Each is imported on first use."""
