"""What is measured on a solution: its health, its mass balance, its error and its optimality."""
