"""Finding where points lie in a mesh."""
