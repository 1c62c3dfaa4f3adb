"""Formulas as text: their parser, their operations and their logarithms."""
