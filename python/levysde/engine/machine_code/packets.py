"""LLVM's text for arithmetic on lanes. Each formula repeats one in the core's own table."""

import platform
import struct
from collections.abc import Callable
from typing import NamedTuple

from levysde import _core

X86 = platform.machine().lower() in ("x86_64", "amd64")


class Lanes(NamedTuple):
    """One value in every lane, as a name for each packet. A test's lanes are bits, not doubles."""

    packets: tuple[str, ...]
    is_test: bool = False


class Writer:
    """Collects the lines of one function that works on `width` lanes."""

    def __init__(self, width: int) -> None:
        self.size = min(width, _core.LANES)
        self.n_packets = width // self.size
        self.vector, self.bits = f"<{self.size} x double>", f"<{self.size} x i1>"
        if width == 1:  # a branch can then use a comparison's own flags
            self.bits = "i1"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.block = "entry"
        self._names = 0

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def value(self, text: str) -> str:
        """Write one instruction, and return the name of its result."""
        name = f"%{self.name()}"
        self.lines.append(f"{name} = {text}")
        return name

    def start(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def each(self, pattern: str, *operands: Lanes, is_test: bool = False) -> Lanes:
        """Write an instruction for each packet. In the pattern, V is the packets' type."""
        pattern = pattern.replace("V ", f"{self.vector} ").replace("B ", f"{self.bits} ")
        names = zip(*(operand.packets for operand in operands), strict=True)
        return Lanes(tuple(self.value(pattern.format(*packet)) for packet in names), is_test)

    def number(self, value: float) -> Lanes:
        entry = f"double 0x{struct.pack('>d', value).hex()}"
        return Lanes((f"<{', '.join([entry] * self.size)}>",) * self.n_packets)

    def load_scalar(self, address: str) -> Lanes:
        one = self.value(f"load <1 x double>, ptr {address}, align 8")
        spread = f"<1 x double> {one}, <1 x double> poison, <{self.size} x i32> zeroinitializer"
        return Lanes((self.value(f"shufflevector {spread}"),) * self.n_packets)

    def offset(self, address: str, count: int | str) -> str:
        return self.value(f"getelementptr double, ptr {address}, i64 {count}")

    def load(self, address: str) -> Lanes:
        return self.each("load V , ptr {0}, align 8", self._packet_addresses(address))

    def store(self, value: Lanes, address: str) -> None:
        places = self._packet_addresses(address).packets
        for packet, place in zip(self.numbers(value).packets, places, strict=True):
            self.lines.append(f"store {self.vector} {packet}, ptr {place}, align 8")

    def prefetch(self, address: str) -> None:
        self.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        for place in self._packet_addresses(address).packets:
            self.lines.append(f"call void @llvm.prefetch.p0(ptr {place}, i32 0, i32 3, i32 1)")

    def store_padded(self, value: Lanes, address: str) -> None:
        """Store whole packets of the core, repeating the lanes if they are fewer."""
        if self.size == _core.LANES:
            return self.store(value, address)
        order = ", ".join(f"i32 {lane % self.size}" for lane in range(_core.LANES))
        shuffle = f"shufflevector V {{0}}, V poison, <{_core.LANES} x i32> <{order}>"
        (packet,) = self.each(shuffle, self.numbers(value)).packets
        self.lines.append(f"store <{_core.LANES} x double> {packet}, ptr {address}, align 8")

    def _packet_addresses(self, address: str) -> Lanes:
        return Lanes(tuple(self.offset(address, k * self.size) for k in range(self.n_packets)))

    def numbers(self, a: Lanes) -> Lanes:
        return self.select(a, self.number(1), self.number(0)) if a.is_test else a

    def nonzero(self, a: Lanes) -> Lanes:
        return a if a.is_test else self.compare("une", a, self.number(0))

    def positive(self, a: Lanes) -> Lanes:
        return a if a.is_test else self.compare("ogt", a, self.number(0))

    def compare(self, how: str, a: Lanes, b: Lanes) -> Lanes:
        a, b = self.numbers(a), self.numbers(b)
        if self.size == 1:
            a, b = (self.each("extractelement V {0}, i32 0", each) for each in (a, b))
            return self.each(f"fcmp {how} double {{0}}, {{1}}", a, b, is_test=True)
        return self.each(f"fcmp {how} V {{0}}, {{1}}", a, b, is_test=True)

    def logic(self, how: str, a: Lanes, b: Lanes) -> Lanes:
        return self.each(f"{how} B {{0}}, {{1}}", a, b, is_test=True)

    def unless(self, test: Lanes) -> Lanes:
        true = "true" if self.size == 1 else f"<{', '.join(['i1 true'] * self.size)}>"
        return self.each(f"xor B {{0}}, {true}", test, is_test=True)

    def select(self, test: Lanes, yes: Lanes, no: Lanes) -> Lanes:
        pattern = "select B {0}, V {1}, V {2}, !unpredictable !{{}}"  # or it may become a branch
        return self.each(pattern, test, self.numbers(yes), self.numbers(no))

    def any(self, test: Lanes) -> str:
        merged = test.packets[0]
        for packet in test.packets[1:]:
            merged = self.value(f"or {self.bits} {merged}, {packet}")
        word = self.value(f"bitcast {self.bits} {merged} to i{self.size}")
        return self.value(f"icmp ne i{self.size} {word}, 0")

    def arithmetic(self, how: str, *operands: Lanes) -> Lanes:
        places = ", ".join(f"{{{k}}}" for k in range(len(operands)))
        return self.each(f"{how} V {places}", *map(self.numbers, operands))

    def intrinsic(self, name: str, *operands: Lanes) -> Lanes:
        function = f"@llvm.{name}.v{self.size}f64"
        types = ", ".join([self.vector] * len(operands))
        self.declarations.add(f"declare {self.vector} {function}({types})")
        places = ", ".join(f"V {{{k}}}" for k in range(len(operands)))
        return self.each(f"call V {function}({places})", *map(self.numbers, operands))

    def abreast(self, a: Lanes) -> Lanes:
        """Make all the packets reach this point together.

        LLVM would finish one packet before the next, to save registers. The processor can then
        overlap fewer of them, which costs Newton's long chains up to a third.
        """
        if self.n_packets == 1 or not (X86 or platform.machine() in ("aarch64", "arm64")):
            return a
        register = ("v" if self.size == 8 else "x") if X86 else "w"
        ties = ",".join([f"={register}"] * self.n_packets + list(map(str, range(self.n_packets))))
        group = f"{{{', '.join([self.vector] * self.n_packets)}}}"
        arguments = ", ".join(f"{self.vector} {packet}" for packet in a.packets)
        tied = self.value(f'call {group} asm "", "{ties}"({arguments})')
        names = (self.value(f"extractvalue {group} {tied}, {k}") for k in range(self.n_packets))
        return Lanes(tuple(names))


def _madd(w: Writer, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    if _core.FUSED_MULTIPLY_ADD:
        return w.abreast(w.intrinsic("fma", a, b, c))
    return w.arithmetic("fadd", w.arithmetic("fmul", a, b), c)


def _multiply(w: Writer, a: Lanes, b: Lanes) -> Lanes:
    return w.logic("and", a, b) if a.is_test and b.is_test else w.arithmetic("fmul", a, b)


def _extreme(w: Writer, how: str, a: Lanes, b: Lanes) -> Lanes:
    if a.is_test and b.is_test:
        return w.logic("and" if how == "olt" else "or", a, b)
    return w.select(w.compare("ord", a, a), w.select(w.compare(how, a, b), a, b), a)


def _sign(w: Writer, a: Lanes) -> Lanes:
    rest = w.select(w.compare("olt", a, w.number(0)), w.number(-1), w.intrinsic("fabs", a))
    return w.select(w.positive(a), w.number(1), rest)


def _inverse_pivot(w: Writer, a: Lanes) -> Lanes:
    usable = w.logic("and", w.positive(a), w.compare("olt", a, w.number(float("inf"))))
    return w.select(usable, w.arithmetic("fdiv", w.number(1), a), w.number(float("nan")))


def _excess(w: Writer, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    negligible = _madd(w, w.intrinsic("fabs", b), w.number(2.0**-26), w.number(2.0**-1022))
    return _extreme(w, "ogt", w.arithmetic("fsub", w.intrinsic("fabs", a), negligible), c)


# The operations that are worth writing out. Machine code calls the core's kernels for the rest.
INLINE: dict[str, Callable[..., Lanes]] = {
    "negative": lambda w, a: w.arithmetic("fneg", a),
    "absolute": lambda w, a: w.intrinsic("fabs", a),
    "sqrt": lambda w, a: w.intrinsic("sqrt", a),
    "copysign": lambda w, a, b: w.intrinsic("copysign", a, b),
    "sign": _sign,
    "add": lambda w, a, b: w.arithmetic("fadd", a, b),
    "subtract": lambda w, a, b: w.arithmetic("fsub", a, b),
    "multiply": _multiply,
    "divide": lambda w, a, b: w.abreast(w.arithmetic("fdiv", a, b)),
    "madd": _madd,
    "msub": lambda w, a, b, c: _madd(w, a, b, w.arithmetic("fneg", c)),
    "nmadd": lambda w, a, b, c: _madd(w, w.arithmetic("fneg", a), b, c),
    "abs_madd": lambda w, a, b, c: w.arithmetic(
        "fadd", w.intrinsic("fabs", w.arithmetic("fmul", a, b)), c
    ),
    "minimum": lambda w, a, b: _extreme(w, "olt", a, b),
    "maximum": lambda w, a, b: _extreme(w, "ogt", a, b),
    "less": lambda w, a, b: w.compare("olt", a, b),
    "less_equal": lambda w, a, b: w.compare("ole", a, b),
    "equal": lambda w, a, b: w.compare("oeq", a, b),
    "not_equal": lambda w, a, b: w.compare("une", a, b),
    "where": lambda w, a, b, c: w.select(w.nonzero(a), b, c),
    "inverse_pivot": _inverse_pivot,
    "excess": _excess,
}
