"""Marginal effects and adjusted predictions of a fitted model."""
