"""One reader for each format. Each gives the lists of its file, unchecked."""
