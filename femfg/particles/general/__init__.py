"""The particles of a general game, whose conditions come from its problem as well as its fields."""
