"""The engine for large systems, which takes one path at a time and its state as one array."""
