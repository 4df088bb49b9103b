"""The last step: from tallies to estimates with their doubts, and on to warnings."""
