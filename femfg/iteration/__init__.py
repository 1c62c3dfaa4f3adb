"""Iterations that find the fixed point. They know the game's protocol, not DOLFINx."""
