"""Data as people hold them, read into records."""
