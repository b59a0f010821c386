"""Long statistical experiments, each a command of its own: python -m bench.calibrations.NAME"""
