"""The fields and the numbers of a run, as plain data."""
