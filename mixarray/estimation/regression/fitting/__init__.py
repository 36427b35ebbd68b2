"""Fitting a model matrix in every cell, under the weights and under each replicate."""
