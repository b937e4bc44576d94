"""Margins: one kernel, and one file for each route that finds the rivals it needs."""
