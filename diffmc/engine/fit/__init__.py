"""The second step: what is fitted on draws of its own, and then held constant."""
