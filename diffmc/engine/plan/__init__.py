"""The first step of a call: from the user's objects to arrays of rounded sizes."""
