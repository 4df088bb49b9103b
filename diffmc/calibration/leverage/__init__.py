"""Fitting a leverage to a surface: where its nodes lie, the particles, and the check."""
