"""What a path does and keeps between its steps: walls, events and statistics, as expressions."""
