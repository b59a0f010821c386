"""LLVM's text for a listing: a loop over steps, or over the chunks of lanes in one step.

Nothing is stored until a step has passed all its tests, so the interpreter can take over a step
that the code gives up on.
"""

from collections.abc import Callable
from typing import TypeAlias

from levysde import _core
from levysde._core import Input
from levysde.engine.machine_code import Listing
from levysde.engine.machine_code.packets import INLINE, X86, Lanes, Writer

NAME = "advance"
Row: TypeAlias = tuple[int, int]  # the kind of input, and the index

_STATE, _PREVIOUS, _CARRIED, _WORK = (
    kind.value for kind in (Input.state, Input.previous, Input.carried, Input.work)
)
_NOISES = (Input.dB.value, Input.dL.value, Input.uniform.value)
# The core's MachineFrame, after its inputs.
_FIELDS = {
    **dict.fromkeys(("stride", "noise_stride", "noise_half", "count"), "i64"),
    "times": "ptr",
    **dict.fromkeys(("time_stride", "turn", "ring_size"), "i64"),
    **dict.fromkeys(("constants", "trajectory", "scratch", "call"), "ptr"),
}
_MOST_ROUNDS = 256  # a longer loop is the interpreter's, which answers Ctrl-C
_RARELY = '!prof !{!"branch_weights", i32 1, i32 1000}'
_ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "tune-cpu"="generic"'
# Calls a kernel and keeps the registers. Around a plain call, however rare, LLVM holds the state in
# memory, which doubles a short step's latency. It serves one lane only: it clears upper halves.
_ASIDE = """
define internal preserve_allcc void @aside(ptr %f, ptr %y, ptr %a, ptr %b, ptr %c) nounwind {
call void %f(ptr %y, ptr %a, ptr %b, ptr %c, i64 1)
ret void
}"""


def write_function(listing: Listing) -> str:
    """Return the module that defines ``advance(frame, begin, end)``."""
    function = _Function(*listing)
    head = f"define i64 @{NAME}(ptr %frame, i64 %begin, i64 %end) {_ATTRIBUTES} {{"
    return "\n".join([*sorted(function.declarations), head, *function.lines, "}"])


class _Phi:
    """A value that depends on the block that came before."""

    def __init__(self, writer: Writer, first: Lanes, block: str, kind: str = "") -> None:
        self._lines, self._at = writer.lines, len(writer.lines)
        pattern = f"phi {kind or writer.vector} [{{0}}, %{block}]"
        self.lanes = writer.each(pattern, first)

    def add(self, value: Lanes, block: str) -> None:
        for k, packet in enumerate(value.packets):
            self._lines[self._at + k] += f", [{packet}, %{block}]"


class _Function(Writer):
    def __init__(
        self, width: int, along_time: bool, lines: tuple[tuple[str, tuple[int, ...]], ...]
    ) -> None:
        super().__init__(width)
        self.width, self.along_time, self.listing = width, along_time, lines
        self.results: dict[int, Lanes] = {}
        self.call_results: dict[int, list[Lanes]] = {}
        self.rows: dict[
            Row, Lanes
        ] = {}  # those that this step has changed, or that stay in registers
        self.trajectory: list[tuple[Row, Lanes]] = []
        self.pauses: list[str] = []
        self.in_loop = False
        self._enter()
        self._loop()

    def _enter(self) -> None:
        self.start("entry")
        kinds = ["ptr"] * len(Input.__members__) + list(_FIELDS.values())
        fields = [
            self.value(f"load {kind}, ptr {self.offset('%frame', k)}")
            for k, kind in enumerate(kinds)
        ]
        self.inputs = fields[: -len(_FIELDS)]
        self.fields = dict(zip(_FIELDS, fields[-len(_FIELDS) :], strict=True))
        self.lane = self.noise_lane = "0"
        for number, (name, operands) in enumerate(self.listing):
            if name == "constant":
                place = self.offset(self.fields["constants"], operands[0])
                self.results[number] = self.load_scalar(place)

    def _loop(self) -> None:
        kept = [row for row in self._assigned(0, len(self.listing)) if row[0] in (_STATE, _CARRIED)]
        first = {row: self._read(row) for row in kept} if self.along_time else {}
        first_noise = self._noise_at("%begin")
        self.lines.append("br label %head")
        self.start("head")
        noise = _Phi(self, first_noise, "entry", "i64")
        turn = _Phi(self, Lanes((self.fields["turn"],)), "entry", "i64")
        place = _Phi(self, Lanes(("%begin",)), "entry", "i64")
        end = _Phi(self, Lanes(("%end",)), "entry", "i64")
        phis = {row: _Phi(self, value, "entry") for row, value in first.items()}
        (at,), (limit,) = place.lanes.packets, end.lanes.packets
        self._leave_if(self.value(f"icmp uge i64 {at}, {limit}"))

        self.at_start = {row: phi.lanes for row, phi in phis.items()}
        self.rows = dict(self.at_start)
        self.done = self.value(f"sub i64 {at}, %begin") if self.along_time else "0"
        turns = self.along_time and any(name == "remember" for name, _ in self.listing)
        self.turn = turn.lanes.packets[0] if turns else self.fields["turn"]
        self.lane = "0" if self.along_time else at
        self.noise_lane, other_half = noise.lanes.packets if self.along_time else (at, at)

        def next_round(limit: str) -> None:
            following = self.value(f"add i64 {at}, {1 if self.along_time else self.width}")
            self._commit(phis)
            for pause in self.pauses:
                limit = self.value(f"select i1 {pause}, i64 {following}, i64 {limit}")
            place.add(Lanes((following,)), self.block)
            later = self.value(f"add i64 {self.noise_lane}, {self.fields['count']}")
            noise.add(Lanes((other_half, later)), self.block)
            turn.add(Lanes((self._in_ring("1"),)), self.block)
            end.add(Lanes((limit,)), self.block)
            self.lines.append("br label %head")

        self._next_round: Callable[[], None] = lambda: next_round(limit)
        self._write_lines(0, len(self.listing))
        self._next_round()

        self.start("leave")
        for row, phi in phis.items():
            self.store(phi.lanes, self._address(row))
        self.lines.append(f"ret i64 {at}")

    def _noise_at(self, step: str) -> Lanes:
        """Return where the noise of this step is, and that of the next."""
        places = []
        for at in step, self.value(f"add i64 {step}, 1"):
            parity, pair = self.value(f"and i64 {at}, 1"), self.value(f"lshr i64 {at}, 1")
            half = self.value(f"mul i64 {parity}, {self.fields['noise_half']}")
            ahead = self.value(f"mul i64 {pair}, {self.fields['count']}")
            places.append(self.value(f"add i64 {half}, {ahead}"))
        return Lanes(tuple(places))

    def _commit(self, phis: dict[Row, _Phi]) -> None:
        live = self._live()
        # A dead lane must stay NaN, whatever the formulae make of it.
        changed = {
            row: self._only(live if row[0] == _STATE else None, value, self.number(float("nan")))
            for row, value in self.rows.items()
            if row[0] != _WORK
        }
        for row, value in changed.items():
            if row in phis:
                phis[row].add(value, self.block)
            else:
                self.store(value, self._address(row))
        start = self.value(f"mul i64 {self.done}, {len(self.trajectory) * self.width}")
        trajectory = self.offset(self.fields["trajectory"], start)
        for k, (row, value) in enumerate(self.trajectory):
            self.store(changed.get(row, value), self.offset(trajectory, k * self.width))

    def _write_lines(self, first: int, end: int) -> None:
        number = first
        while number < end:
            name, operands = self.listing[number]
            if name == "loop":
                number = self._repeat(number)
            elif name != "constant":
                self._write_line(number, name, operands)
            number += 1

    def _write_line(self, number: int, name: str, operands: tuple[int, ...]) -> None:
        results = self.results
        if name == "input":
            results[number] = self._read((operands[0], operands[1]))
        elif name == "time":
            step = self.value(f"add i64 {self.done}, {operands[1]}")
            start = self.value(f"mul i64 {step}, {self.fields['time_stride']}")
            times = self.offset(self.fields["times"], start)
            results[number] = self.load_scalar(self.offset(times, operands[0]))
        elif name == "assign":
            self.rows[operands[0], operands[1]] = results[operands[2]]
        elif name == "recall":
            results[number] = self._recall(results[operands[0]], shared=bool(operands[1]))
        elif name == "remember":
            self.store(results[operands[1]], self._in_history(results[operands[0]], 0))
        elif name == "require":
            self._leave_if(self._any_live(self.unless(results[operands[0]])))
        elif name == "skip_unless":
            rest, done = self.name(), self.name()
            needed = self._any_live(self.positive(results[operands[0]]))
            self.lines.append(f"br i1 {needed}, label %{rest}, label %{done}, {_RARELY}")
            self.start(done)
            self._next_round()
            self.start(rest)
        elif name == "pause":
            self.pauses.append(self._any_live(self.nonzero(results[operands[0]])))
        elif name == "trajectory":
            row = (operands[0], operands[1])
            self.trajectory.append((row, self._read(row)))
        elif name == "call":
            self.call_results[number] = self._call_site(*operands)
        elif name == "sine_and_cosine":
            self._call_kernel(operands[1], [results[operands[0]]])
            self.call_results[number] = [self.load(self._scratch(3)), self.load(self._scratch(2))]
        elif name == "result":
            results[number] = self.call_results[operands[0]][operands[1]]
        elif name in INLINE:
            results[number] = INLINE[name](self, *(results[k] for k in operands[:-1]))
        else:
            self._call_kernel(operands[-1], [results[k] for k in operands[:-1]])
            results[number] = self.load(self._scratch(3))

    def _repeat(self, first: int) -> int:
        """Write the loop that starts at this line, and return its last line."""
        last = next(k for k in range(first, len(self.listing)) if self.listing[k][0] == "end_loop")
        condition, most = self.listing[first][1]
        before = {row: self.numbers(self._read(row)) for row in self._assigned(first, last)}
        enter, body, again, done = (self.name() for _ in range(4))
        wanted = self._any_live(self.positive(self.results[condition]))
        self.lines.append(f"br i1 {wanted}, label %{enter}, label %{done}, {_RARELY}")
        skipped = self.block

        self.start(enter)
        zero = self.number(0)
        first_flags = self._only(self._live(), self.numbers(self.results[condition]), zero)
        self.lines.append(f"br label %{body}")
        self.start(body)
        rounds = _Phi(self, Lanes(("1",)), enter, "i64")
        flags = _Phi(self, first_flags, enter)
        phis = {row: _Phi(self, value, enter) for row, value in before.items()}
        self.rows.update({row: phi.lanes for row, phi in phis.items()})
        self.in_loop = True
        self._write_lines(first + 1, last)
        self.in_loop = False
        active = self.positive(flags.lanes) if self.width > 1 else None
        after = {row: self._only(active, self.rows[row], phi.lanes) for row, phi in phis.items()}
        next_flags = self._only(active, self.numbers(self.results[self.listing[last][1][0]]), zero)
        going = self.any(self.positive(next_flags))
        self.lines.append(f"br i1 {going}, label %{again}, label %{done}")
        finished = self.block

        self.start(again)
        (count,) = rounds.lanes.packets
        rounds.add(Lanes((self.value(f"add i64 {count}, 1"),)), again)
        flags.add(next_flags, again)
        for row, phi in phis.items():
            phi.add(after[row], again)
        exhausted = self.value(f"icmp uge i64 {count}, {min(most, _MOST_ROUNDS)}")
        self.lines.append(f"br i1 {exhausted}, label %leave, label %{body}, {_RARELY}")

        self.start(done)
        for row, value in before.items():
            joined = _Phi(self, value, skipped)
            joined.add(after[row], finished)
            self.rows[row] = joined.lanes
        return last

    def _assigned(self, first: int, end: int) -> list[Row]:
        lines = self.listing[first:end]
        return list(dict.fromkeys((at[0], at[1]) for name, at in lines if name == "assign"))

    def _address(self, row: Row) -> str:
        kind, index = row
        is_noise = kind in _NOISES
        start = self.value(
            f"mul i64 {index}, {self.fields['noise_stride' if is_noise else 'stride']}"
        )
        return self.offset(
            self.offset(self.inputs[kind], start), self.noise_lane if is_noise else self.lane
        )

    def _read(self, row: Row) -> Lanes:
        if row[0] == _PREVIOUS:
            row = _STATE, row[1]
            return self.at_start.get(row) or self.load(self._address(row))
        if row in self.rows:
            return self.rows[row]
        return self.number(float("nan")) if row[0] == _WORK else self.load(self._address(row))

    def _in_ring(self, place: str) -> str:
        row = self.value(f"add i64 {self.turn}, {place}")
        wrapped = self.value(f"sub i64 {row}, {self.fields['ring_size']}")
        fits = self.value(f"icmp slt i64 {wrapped}, 0")
        return self.value(f"select i1 {fits}, i64 {row}, i64 {wrapped}")

    def _in_history(self, indices: Lanes, lane: int) -> str:
        """Return the address of the first lane in the history row that this lane names."""
        packet = indices.packets[lane // self.size]
        index = self.value(f"extractelement {self.vector} {packet}, i32 {lane % self.size}")
        whole = self._in_ring(self.value(f"fptosi double {index} to i64"))
        start = self.value(f"mul i64 {whole}, {self.fields['stride']}")
        return self.offset(self.offset(self.inputs[Input.history.value], start), self.lane)

    def _recall(self, indices: Lanes, *, shared: bool) -> Lanes:
        if shared or self.width == 1:
            row = self._in_history(indices, 0)
            self.prefetch(self.offset(row, self.fields["stride"]))  # the next step's
            return self.load(row)
        packets = ["poison"] * self.n_packets
        for lane in range(self.width):
            one = self.value(
                f"load double, ptr {self.offset(self._in_history(indices, lane), lane)}"
            )
            k, at = divmod(lane, self.size)
            packets[k] = self.value(
                f"insertelement {self.vector} {packets[k]}, double {one}, i32 {at}"
            )
        return Lanes(tuple(packets))

    def _live(self) -> Lanes | None:
        """Return the test for live lanes. The core never asks for a single lane that is dead."""
        if self.width == 1:
            return None
        state = self._read((_PREVIOUS, 0))
        return self.compare("ord", state, state)

    def _only(self, test: Lanes | None, value: Lanes, otherwise: Lanes) -> Lanes:
        return self.numbers(value) if test is None else self.select(test, value, otherwise)

    def _any_live(self, test: Lanes) -> str:
        live = self._live()
        return self.any(test if live is None else self.logic("and", live, test))

    def _leave_if(self, condition: str) -> None:
        onward = self.name()
        self.lines.append(f"br i1 {condition}, label %leave, label %{onward}, {_RARELY}")
        self.start(onward)

    def _scratch(self, row: int) -> str:
        return self.offset(self.fields["scratch"], row * max(self.width, _core.LANES))

    def _call_kernel(self, address: int, operands: list[Lanes]) -> None:
        for k, operand in enumerate(operands):
            self.store_padded(operand, self._scratch(k))
        rows = ", ".join(f"ptr {self._scratch(k)}" for k in (3, 0, 1, 2))
        kernel = f"inttoptr (i64 {address} to ptr)"
        if self.in_loop and self.width == 1 and X86:
            self.declarations.add(_ASIDE)
            self.lines.append(f"call preserve_allcc void @aside(ptr {kernel}, {rows})")
        else:
            self.lines.append(f"call void {kernel}({rows}, i64 {self.width})")

    def _call_site(self, site: int, n_results: int, *arguments: int) -> list[Lanes]:
        for k, argument in enumerate(arguments):
            self.store_padded(self.results[argument], self._scratch(k))
        worked = self.value(f"call i8 {self.fields['call']}(ptr %frame, i64 {site})")
        self._leave_if(self.value(f"icmp eq i8 {worked}, 0"))
        return [self.load(self._scratch(len(arguments) + k)) for k in range(n_results)]
