"""Rare escapes: their chance, their mean time and their likeliest path."""

from levysde.studies.escapes.likeliest import LikeliestPath, likeliest_path
from levysde.studies.escapes.result import EscapeEstimate
from levysde.studies.escapes.study import escape_probability, escape_time

__all__ = ["EscapeEstimate", "LikeliestPath", "escape_probability", "escape_time", "likeliest_path"]
