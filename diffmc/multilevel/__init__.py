"""Multilevel Monte Carlo (Giles, 2008)."""
