"""Random programs with branches, loops and writes, which have no source file, compile exactly."""

import contextlib
import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.tracing import fuzz

from levysde import _core
from levysde.graph import rules
from levysde.tracing.calling import UserFunction
from levysde.tracing.tracer import run_on_symbols

VALUES = ["t", "x[0]", "x[1]", "a", "b", "out[0]", "view[0]", "box.value", "0.5", "2", "-1"]
EXPRESSIONS = [
    "({e} + {e})",
    "({e} - 0.7 * {e})",
    "math.sin({e})",
    "max({e}, {e})",
    "min({e}, {e}, 1)",
    "({e} if {c} else {e})",
    "({c} and {e} or {e})",
    "helper({e}, shift={e})",
    "sum(kept)",
    "len(kept)",
    "sum(v + a for v in x if v > b)",
    "[v * a if v > 0 else b for v in x][1]",
    "{{'up': 1.0, 'down': b}}[mode]",
    "sum(terms({e}))",
    "x[x > 0.1 * {e} + 0.0173].sum()",
]
# The offsets keep a comparison clear of ties, which rounding would decide.
CONDITIONS = [
    "({e} < {e} + 0.0137)",
    "(-0.513 < {e} <= 0.771)",
    "({c} and {c})",
    "({c} or {c})",
    "(not {c})",
    "(mode == 'up')",
    "any(v > 1.013 for v in out)",
]
SIMPLE = [
    "a = {e}",
    "b += {e}",
    "a, b = b, {e}",
    "out[1] = {e}",
    "view -= {e}",
    "x[0] = {e}",
    "box.value = {e}",
    "kept.append({e})",
    "mode = 'up' if {c} else 'down'",
    "bump({e})",
    "if {c}: return [{e}, {e}]",
    "if {c} and {c}: raise ValueError(f'{{a:.1f}}')",
]
IN_A_LOOP = ["if {c}: break", "if {c}: continue"]
BLOCKS = [
    ["if {c}:"],
    ["if {c}:", "else:"],
    ["if {c}:", "elif {c}:", "else:"],
    ["for _ in range(2):"],
    ["for _ in x:", "else:"],
    ["while stock and stock.pop() and {c}:"],
    ["try:", "except ValueError:"],
    ["try:", "finally:"],
    ["with np.errstate(all='ignore'):"],
]
FRAME = """
def helper(u, *, shift):
    if u > 1.531:
        raise ValueError
    return shift if u < -0.217 else u + shift

def terms(u):
    yield 0.5
    match bool(u > 0.313), bool(u > 1.117):
        case True, False:
            yield from (u, 1)
        case _, True:
            yield -u

def program(t, x):
    a, b, out, kept, mode, stock = x[0] * t, 0.25, np.zeros(2), [], 'up', [1, 1]
    view, box.value = out[1:], 1.0
    def bump(amount):
        nonlocal b
        b = b + amount if amount > 0.0119 else -b
{}
    return a + out[0] + box.value + sum(kept), b + out[1] + x[0]
"""


def filled(rng, template, depth=2):
    class Parts(dict):
        def __missing__(self, kind):
            if kind == "c":
                return filled(rng, rng.choice(CONDITIONS[: None if depth > 0 else 2]), depth - 1)
            deeper = depth > 0 and rng.random() < 0.5
            return filled(rng, rng.choice(EXPRESSIONS), depth - 1) if deeper else rng.choice(VALUES)

    return template.format_map(Parts())


def block(rng, depth, in_loop=False):
    lines = []
    for _ in range(rng.randint(1, 3)):
        if depth == 0 or rng.random() < 0.4:
            lines.append(filled(rng, rng.choice(SIMPLE + 2 * IN_A_LOOP * in_loop)))
            continue
        for head in rng.choice(BLOCKS):
            looping = in_loop or head.startswith(("for", "while"))
            inner = block(rng, depth - 1, looping and "finally" not in head)
            lines += [filled(rng, head), *("    " + line for line in inner)]
    return lines


def check(seed):
    source = FRAME.format("\n".join("    " + line for line in block(random.Random(seed), 2)))
    box = type("Box", (), {})()
    scope = {"math": math, "np": np, "box": box}
    exec(source, scope)

    # There are no probes here, which would hide a fault by falling back.
    graph = _core.Graph()
    attempt = run_on_symbols(graph, UserFunction("f", scope["program"], (2,)), [0.0], 2)
    assert vars(box) == {}

    rng = np.random.default_rng(seed)
    times, states = rng.uniform(0, 2, 40), rng.uniform(-2, 2, (40, 2))
    expected = np.full((40, 2), np.nan)
    for row, t, x in zip(expected, times.tolist(), states.copy(), strict=True):
        with contextlib.suppress(ValueError):
            row[:] = scope["program"](t, x)
    if np.isnan(expected).all():
        return
    assert attempt.trace.obstacle is None, f"{attempt.trace.obstacle}{source}"
    found = graph.evaluate(attempt.nodes, times, states.T.copy()).T
    found[np.isnan(found).any(axis=1)] = np.nan
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12, err_msg=source)


@pytest.mark.filterwarnings("ignore:.* in a 'finally' block:SyntaxWarning")
@settings(max_examples=100)
@given(st.integers(0, 2**32))
def test_a_random_program_compiles_to_its_own_values(seed):
    check(seed)


def test_random_numpy_programs_compile_to_their_own_values():
    verdicts = [fuzz.verdict(seed) for seed in range(150)]
    assert [details for outcome, details in verdicts if outcome == "wrong"] == []
    assert sum(outcome == "right" for outcome, _ in verdicts) > 0.7 * len(verdicts)


def test_the_random_programs_expose_a_wrong_rule(monkeypatch):
    monkeypatch.setitem(rules.UFUNCS, "greater", lambda a, b: a < b)
    assert any(fuzz.verdict(seed)[0] == "wrong" for seed in range(20))
