"""From things that are written with calendar dates to what is left of them on a given day."""
