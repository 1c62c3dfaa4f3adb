"""From the lists of a file to a mesh: what is mended, and what is refused."""
