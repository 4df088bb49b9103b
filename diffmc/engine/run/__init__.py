"""The third step: the loop over chunks of paths, and what it tallies."""
