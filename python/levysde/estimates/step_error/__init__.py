"""The error that the step leaves in an estimate, from runs at other steps on the same noise."""
