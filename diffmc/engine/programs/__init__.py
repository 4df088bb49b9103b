"""Compiling, keeping and dispatching the programs that the steps run as."""
