"""Estimates from a function or from fits that the user supplies."""
