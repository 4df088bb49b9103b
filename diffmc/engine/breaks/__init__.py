"""Derivatives through a payoff's kinks and discontinuities."""
