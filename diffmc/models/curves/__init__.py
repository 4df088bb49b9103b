"""What the models of a whole curve of forward rates share."""
