"""The files and objects that hold gridded data. Each becomes a `Source`."""
