"""From implied vols to the tables that a local-vol path reads, and the checks on the way."""
