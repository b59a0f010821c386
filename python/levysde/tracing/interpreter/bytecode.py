"""Turns the bytecode of Python 3.10 to 3.15 into one small set of instructions."""

import dis
import functools
import opcode
import re
import sys
from types import CodeType
from typing import Any, NamedTuple

from levysde.graph.trace import NEWER_PYTHON, Obstacle
from levysde.tracing.interpreter.instructions import HANDLERS, ITERATOR_SLOTS, NULL, Handler

_VERSION = sys.version_info[:2]
_NEWEST = (3, 15)
_IGNORED = frozenset(
    """NOP RESUME CACHE PRECALL EXTENDED_ARG NOT_TAKEN COPY_FREE_VARS GEN_START TO_BOOL
    INTRINSIC_STOPITERATION_ERROR CLEANUP_THROW""".split()  # noqa: SIM905
)
_OLD_NAMES = """ADD SUBTRACT MULTIPLY TRUE_DIVIDE FLOOR_DIVIDE MODULO POWER MATRIX_MULTIPLY AND OR
    XOR LSHIFT RSHIFT""".split()  # noqa: SIM905
_SIGNS = dict(zip(_OLD_NAMES, "+ - * / // % ** @ & | ^ << >>".split(), strict=True))  # noqa: SIM905
_COMMON_CONSTANTS = getattr(opcode, "_common_constants", ())

Simple = list[tuple[str, Any]]
_POP, _NONE, _PUSH_NULL = ("POP_TOP", None), ("LOAD_CONST", None), ("LOAD_CONST", NULL)
_RETURN, _GET_ITEM = ("RETURN_VALUE", None), ("BINARY_SUBSCR", None)
_FIXED: dict[str, Simple] = {
    "PUSH_NULL": [_PUSH_NULL],
    "YIELD_FROM": [_POP],
    **{name: [_POP] * ITERATOR_SLOTS for name in ("POP_ITER", "END_SEND")},
    "RETURN_GENERATOR": [_NONE],
    "LOAD_ASSERTION_ERROR": [("LOAD_CONST", AssertionError)],
    "END_FOR": [_POP] * (2 if _VERSION == (3, 12) else 1),
    "POP_EXCEPT": [_POP] * (3 if _VERSION == (3, 10) else 1),
    "DUP_TOP": [("COPY", 1)],
    "DUP_TOP_TWO": [("COPY", 2)] * 2,
    "ROT_TWO": [("ROT_N", 2)],
    "ROT_THREE": [("ROT_N", 3)],
    "ROT_FOUR": [("ROT_N", 4)],
    "BINARY_SLICE": [("BUILD_SLICE", 2), _GET_ITEM],
    "STORE_SLICE": [("BUILD_SLICE", 2), ("STORE_SUBSCR", None)],
    "RERAISE": [("RAISE_VARARGS", 1)],
    "WITH_EXCEPT_START": [_NONE],
    "BEFORE_WITH": [("ENTER", None), _NONE],
    "SETUP_WITH": [("ENTER", None), ("SETUP_FINALLY", None), _NONE],
    "LOAD_SPECIAL": [("ENTER", None), _PUSH_NULL],
    "FORMAT_SIMPLE": [("FORMAT", False)],
    "FORMAT_WITH_SPEC": [("FORMAT", True)],
    "CONVERT_VALUE": [],
}


class Step(NamedTuple):
    """An instruction. The argument of a jump is the index of a step."""

    handler: Handler
    argument: Any
    line: int = 0
    rescue: tuple[int, int] | None = None  # the except clause around it, and its depth of stack


class Bytecode(NamedTuple):
    """`loop_ranks` says when a path at the start of a loop is due: after all that are inside it."""

    steps: list[Step]
    loop_ranks: dict[int, float]
    file: str
    catches: bool


def _simplify(instruction: dis.Instruction, code: CodeType) -> Simple:
    name, number, value = instruction.opname, instruction.arg or 0, instruction.argval
    if name == "CALL_INTRINSIC_1":
        name = instruction.argrepr.replace("INTRINSIC_", "", "STOP" not in instruction.argrepr)
    name = re.sub("_BORROW|_CHECK$|_NO_INTERRUPT|_FORWARD|_BACKWARD|_ABSOLUTE", "", name)
    kind, _, rest = name.partition("_")
    if name in _IGNORED or name in _FIXED:
        return _FIXED.get(name, [])
    if kind in ("BINARY", "INPLACE") and rest in _SIGNS:
        return [("OPERATE", _SIGNS[rest] + "=" * (kind == "INPLACE"))]
    if pair := re.fullmatch("(.+_FAST)_(.+_FAST)", name):
        return [(pair[1], value[0]), (pair[2], value[1])]
    slots = 1 if _VERSION == (3, 10) else 2  # for the function, and for self or NULL
    match name:
        case "BINARY_OP":
            return [_GET_ITEM if instruction.argrepr == "[]" else ("OPERATE", instruction.argrepr)]
        case "COMPARE_OP":
            return [("OPERATE", value)]
        case "LOAD_SMALL_INT" | "RETURN_CONST":
            return [("LOAD_CONST", value), *[_RETURN] * (kind == "RETURN")]
        case "LOAD_COMMON_CONSTANT":
            return [("LOAD_CONST", _COMMON_CONSTANTS[number])]
        case "GET_ITER":
            first = "GET_YIELD_FROM_ITER" if number >= 2 else name
            return [(first, None), *[_PUSH_NULL] * (ITERATOR_SLOTS - 1)]
        case "SEND":  # the loop of a `yield from`, which has nothing left to give
            return [*[_POP] * (_VERSION == (3, 11)), ("JUMP", value)]
        case "LOAD_NAME":  # in a string that is given to eval
            return [("LOAD_GLOBAL", value)]
        case "LOAD_CLOSURE":
            return [("LOAD_FAST", value)]
        case "LOAD_GLOBAL":
            return [*[_PUSH_NULL] * (slots == 2 and number & 1), (name, value)]
        case "LOAD_METHOD":
            return [("LOAD_ATTR", value), *[_PUSH_NULL] * (slots - 1)]
        case "LOAD_ATTR" | "LOAD_SUPER_ATTR":
            return [(name, value), *[_PUSH_NULL] * (_VERSION >= (3, 12) and number & 1)]
        case "CALL" | "CALL_FUNCTION" | "CALL_METHOD":
            return [("CALL", number + slots)]
        case "CALL_KW" | "CALL_FUNCTION_KW":
            return [("KW_NAMES", None), ("CALL", number + slots)]
        case "KW_NAMES":
            return [("LOAD_CONST", code.co_consts[number]), (name, None)]
        case "CALL_FUNCTION_EX":
            return [*[_PUSH_NULL] * (_VERSION < (3, 14) and not number & 1), (name, slots + 2)]
        case "MAKE_FUNCTION":
            flags = [("SET_FUNCTION_ATTRIBUTE", bit) for bit in (8, 4, 2, 1) if number & bit]
            return [*[_POP] * (slots == 1), (name, None), *flags]
        case "SET_FUNCTION_ATTRIBUTE":
            return [(name, number)]
        case "FORMAT_VALUE":
            return [("FORMAT", bool(number & 4))]
        case "JUMP_IF_NOT_EXC_MATCH":
            return [("CHECK_EXC_MATCH", None), ("ROT_N", 2), _POP, ("POP_JUMP_IF_FALSE", value)]
        case "JUMP_IF_TRUE_OR_POP" | "JUMP_IF_FALSE_OR_POP":
            return [("COPY", 1), ("POP_" + name.removesuffix("_OR_POP"), value), _POP]
        case "POP_JUMP_IF_NONE" | "POP_JUMP_IF_NOT_NONE":
            return [_NONE, ("IS_OP", "NOT" in name), ("POP_JUMP_IF_TRUE", value)]
    return [(name, value)]


def _rescues(code: CodeType, listing: list[dis.Instruction]) -> dict[int, tuple[int, int]]:
    """Return the except or finally clause around each offset. Other handlers only tidy up."""
    entries = getattr(dis.Bytecode(code), "exception_entries", ())
    around = {offset: entry for entry in entries for offset in range(entry.start, entry.end, 2)}
    clauses = {
        first.offset
        for first, second in zip(listing, listing[1:], strict=False)  # noqa: RUF007
        if first.opname == "PUSH_EXC_INFO" and second.opname != "WITH_EXCEPT_START"
    }
    found = {}
    for offset, entry in around.items():
        while entry is not None and entry.target not in clauses:
            entry = around.get(entry.target)
        if entry is not None:
            found[offset] = entry.target, entry.depth
    return found


@functools.lru_cache(maxsize=512)
def _decode(code: CodeType, file: str) -> Bytecode | Obstacle:
    listing = list(dis.get_instructions(code))
    lines = {offset: line for offset, line in dis.findlinestarts(code) if line}
    simple: list[tuple[str, Any, int, int]] = []
    index, line = {}, code.co_firstlineno
    for instruction in listing:
        index[instruction.offset], line = len(simple), lines.get(instruction.offset, line)
        simple += [(*part, line, instruction.offset) for part in _simplify(instruction, code)]
    for name, _, line, _ in simple:
        if name not in HANDLERS:
            return Obstacle("has a kind of statement that is not compiled", "", f"{file}:{line}")
    rescues = {at: (index[to], depth) for at, (to, depth) in _rescues(code, listing).items()}
    steps, ends = list[Step](), {}
    for name, argument, line, offset in simple:
        if ("JUMP" in name or name in ("FOR_ITER", "SETUP_FINALLY")) and argument is not None:
            argument = index[argument]
            if argument <= len(steps):
                ends[argument] = len(steps)
        steps.append(Step(HANDLERS[name], argument, line, rescues.get(offset)))
    ranks = {}
    for start in sorted(ends, reverse=True):  # a loop lasts as long as any that starts inside it
        last = max(end for inner, end in ends.items() if start <= inner <= ends[start])
        # A while loop may be tested at its top, for `continue`, and then at its bottom.
        is_top = last > ends[start] and steps[start].handler is not HANDLERS["FOR_ITER"]
        ends[start], ranks[start] = last, last + 1 / (start + 2 + len(steps) * is_top)
    catches = bool(rescues) or any(name == "SETUP_FINALLY" for name, *_ in simple)
    return Bytecode(steps, ranks, file, catches)


def decode(code: CodeType) -> Bytecode | Obstacle:
    """Return an obstacle for an instruction that is not covered, as in a class statement."""
    if _VERSION > _NEWEST:
        return NEWER_PYTHON
    return _decode(code, code.co_filename)  # code objects from two files can be equal
