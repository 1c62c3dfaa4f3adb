"""A game as unknowns and terms in symbols, and the equations that are derived from those."""
