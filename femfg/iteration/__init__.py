"""One file for each way to the optimum. They know a game's `System` and no more."""
