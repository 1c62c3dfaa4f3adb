"""Pointwise expressions, their derivatives and their evaluation. Nothing here knows of games."""
