"""Models: each turns normals into observations."""
