"""One file for each way to the optimum. They know a game's `Operations` and no more."""
