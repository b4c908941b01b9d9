"""Generated tasks. A family is a function from a random generator to one task."""
