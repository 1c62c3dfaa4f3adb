"""Scalar fields of space and time: plain ones, shapes, data and signed ones."""
