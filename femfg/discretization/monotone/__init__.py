"""A monotone scheme: the game as a controlled Markov chain on the mesh's vertices."""
