"""What any product is worth on a later date, given the state then; and exposure to that."""
