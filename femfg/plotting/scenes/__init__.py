"""What one panel of a picture shows, in 1D and in 2D."""
