"""The result: its fields, its storage, its particles and its pictures."""
