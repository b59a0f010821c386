"""Densities and exit problems from the discrete generator, without sampling."""
