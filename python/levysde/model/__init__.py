"""The equation, its compiled form, and its walls, events and statistics."""
