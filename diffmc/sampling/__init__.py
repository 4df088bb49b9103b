"""Samplers: ways to draw the normals."""
