"""Products: each turns observations into dated cash flows."""
