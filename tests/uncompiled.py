"""Two identities that have no compiled form, to put a function on a Python backend."""

import math

import numpy as np


def in_batches(x):
    return np.nextafter(x, x)


def one_by_one(x):
    return math.nextafter(x, x)
