"""Time grids and time steppers. They know of no particular cost, control or flow."""
