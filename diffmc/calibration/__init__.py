"""Fitting models to market quotes."""
