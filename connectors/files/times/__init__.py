"""Finding and reading the columns that tell the time."""
