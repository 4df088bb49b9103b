"""Experiments and benchmarks. Run one with `python run.py NAME`."""
