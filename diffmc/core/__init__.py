"""The shared vocabulary: contracts, observations, dates, results and checks."""
