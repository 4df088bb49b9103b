"""Sensitivities with standard errors."""
