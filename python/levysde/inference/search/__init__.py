"""The search for the maximum of any likelihood, and the curvature there."""
