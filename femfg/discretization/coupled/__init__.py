"""Both equations at all times as one system, and its linearisation, for Newton's method."""
