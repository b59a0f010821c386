"""Symbols and expressions: formulae as nodes of the core's graph."""
