"""Case files: finding, reading and overriding them."""
