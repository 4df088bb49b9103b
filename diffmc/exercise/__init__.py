"""Early exercise and exposure, which both rest on the future value of a product."""
