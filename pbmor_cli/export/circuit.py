"""The model as SPICE elements: controlled sources, capacitors and, for delays, lines.

The matrices' entries are plain numbers. A weight that depends on the parameters, or an input,
multiplies each row's sum once, which keeps the netlist quick to read and to solve. Each row of a
nonlinear term is one behavioural source.
"""

import itertools
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.export.limiting import limited
from pbmor_cli.export.realization import Block, Realization, Signal
from pbmor_cli.export.text import (
    Dialect,
    distinct,
    expression,
    one_line,
)
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.formula.scalar import ONE, ZERO, Scalar, number, symbol, total
from pbmor_cli.formula.state_function import CONSTANT, STATES
from pbmor_cli.model.nonlinear import Summand
from pbmor_cli.model.parameters import centre

# In a behavioural source, ngspice's pow takes the modulus of its base, and its u(0) is 1/2.
_SPICE = Dialect(
    {"log": "ln({})", "sign": "sgn({})", "step": "((({}) >= 0) ? 1 : 0)"}, has_signed_power=False
)


def wrapped(line: str) -> str:
    return textwrap.fill(
        line, 100, subsequent_indent="+ ", break_long_words=False, break_on_hyphens=False
    )


class Circuit:
    """The elements so far. A node with a 1 Ω resistor adds up the currents that flow into it."""

    def __init__(
        self, model: Realization, names: Mapping[str, str], input_nodes: Sequence[str]
    ) -> None:
        self.model, self.equation = model, model.equation
        self.names = names  # of the parameters in SPICE
        self.lines: list[str] = []
        self._count = itertools.count(1)
        self._values: dict[Scalar, str] = {}
        self._arguments: dict[tuple[str, bytes], str] = {}
        # Without uic, SPICE would otherwise start from the operating point.
        self._holds_start = any(model.initial) and not model.equation.system.starts_steady
        self._operating = model.operating
        self._nodes: dict[tuple[Signal, int, int, Scalar], str] = {
            ("u", j, 0, ZERO): node for j, node in enumerate(input_nodes)
        }
        for i, order in enumerate(model.orders):
            self._nodes |= {("x", i, k, ZERO): f"x{i + 1}_{k}" for k in range(order + 1)}

    def add(self, kind: str, *fields: object) -> str:
        name = f"{kind}{next(self._count)}"
        self.lines.append(" ".join(map(str, (name, *fields))))
        return name

    def add_model(self, output_nodes: Sequence[str]) -> None:
        self._add_integrators()
        rows = [self._signal("x", i, order) for i, order in enumerate(self.model.orders)]
        for block in self.model.dynamics:
            self._add_block(block, rows)
        for summand in self.equation.nonlinear.summands:
            self._add_summand(summand, rows)
        self.lines.append("* The source and the outputs")
        for i, row in enumerate(rows):
            if load := _entry(self.model.source, i):
                self.add("I", 0, row, self._value(load))
        sums = [self._sum_node() for _ in output_nodes]
        for node, total_node in zip(output_nodes, sums, strict=True):
            self.add("E", node, 0, total_node, 0, 1)
        for block in self.model.outputs:
            self._add_block(block, sums)

    def _add_integrators(self) -> None:
        self.lines.append("* The integrators")
        rate = self.model.rate
        # Neither charges nor currents may sink to the simulator's absolute tolerances.
        capacitance = max(1 / rate, 1.0)
        for i, order in enumerate(self.model.orders):
            for k in range(order):
                node, start = self._signal("x", i, k), self._value(self._start(i, k))
                self.add("G", 0, node, self._signal("x", i, k + 1), 0, rate * capacitance)
                self.add("C", node, 0, capacitance, f"ic={start}")
                if self._holds_start:
                    self.lines.append(f".ic v({node})={start}")

    def _add_block(self, block: Block, rows: Sequence[str]) -> None:
        delay = f" at t - ({block.delay})" if block.delay else ""
        factor = "" if block.channel is None else f", times input {block.channel + 1}"
        primes = "'" * block.derivative
        self.lines.append(one_line(f"* The terms in {block.signal}{primes}{delay}{factor}"))
        if block.channel is not None:
            u = self._signal("u", block.channel, 0)
            products, rows = rows, self._sum_nodes(np.hstack(block.matrix.matrices))
            for product, row in zip(products, rows, strict=True):
                if row:
                    self.add("B", 0, product, f"i=v({u})*v({row})")
        for weight, matrix in block.matrix.terms:
            sums = rows if weight == ONE else self._sum_nodes(matrix)
            for row, node in zip(rows, sums, strict=True):
                if node and node != row:
                    self.add("G", 0, row, node, 0, self._value(weight))
            entries = matrix * self.model.rate**block.derivative
            for i, j in np.argwhere(entries).tolist():
                signal = self._signal(block.signal, j, block.derivative, block.delay)
                self.add("G", 0, sums[i], signal, 0, entries[i, j])

    def _add_summand(self, summand: Summand, rows: Sequence[str]) -> None:
        self.lines.append(one_line(f"* The nonlinear term in {summand.text[:80]}"))
        formula, sample = summand.coefficient * summand.g, centre(self.equation.parameters)
        # A behavioural source has its own meaning for names such as time, e and pi.
        names = {p: self._value(symbol(p)) for p in self.names if p in formula.variables}
        for q, column in enumerate(summand.F.T):
            if not (size := abs(column).max()):
                continue
            constants = {}
            for name, (variable, G) in summand.names.items():
                row = G[min(q, len(G) - 1)]
                if variable == CONSTANT or not row.any():
                    constants[name] = float(row[0])
                else:
                    names[name] = self._argument(variable, row)
            in_row = limited(formula.substitute(constants) * number(size), sample)
            node, current = self._sum_node(), expression(in_row, names, _SPICE)
            self.lines.append(wrapped(f"B{next(self._count)} 0 {node} i={current}"))
            for i in np.flatnonzero(column).tolist():
                self.add("G", 0, rows[i], node, 0, column[i] / size)

    def _argument(self, variable: str, row: Array) -> str:
        """`row` times x, x′ or u, as text for a formula.

        SPICE starts its iteration with nodes at zero, where the formula may have no value or no
        slope. So the node holds the change from the model's operating point.
        """
        if (key := (variable, row.tobytes())) not in self._arguments:
            # ngspice keeps 11 digits of a number in a formula.
            node, offset = self._sum_node(), float(f"{row @ self._operating[variable]:.8g}")
            signal: Signal = "x" if variable in STATES else "u"
            k = int(variable == "x_dot")
            for j in np.flatnonzero(row).tolist():
                self.add("G", 0, node, self._signal(signal, j, k), 0, row[j] * self.model.rate**k)
            if offset:
                self.add("I", node, 0, offset)
            self._arguments[key] = f"(v({node}) + ({offset!r}))" if offset else f"v({node})"
        return self._arguments[key]

    def _signal(self, signal: Signal, index: int, derivative: int, delay: Scalar = ZERO) -> str:
        """The node of a state or an input, with what differentiates or delays it."""
        key = signal, index, derivative, delay
        if key in self._nodes:
            return self._nodes[key]
        # Lines and inductors start empty, so they carry the change since the start.
        start = self._start(index, 0) if signal == "x" else ZERO
        if derivative > (self.model.orders[index] if signal == "x" else 0):
            lower = self._signal(signal, index, derivative - 1, delay)
            node = self._node()
            self.add("G", 0, node, self._change(lower, start if derivative == 1 else ZERO), 0, 1)
            self.add("L", node, 0, 1 / self.model.rate)
        else:
            start = ZERO if derivative else start
            change = self._change(self._signal(signal, index, derivative), start)
            can_jump = signal == "u" or self.model.can_jump or derivative == self.equation.order
            node = self._shifted(self._delayed(change, delay, can_jump), start)
        self._nodes[key] = node
        return node

    def _delayed(self, source: str, delay: Scalar, can_jump: bool) -> str:
        near, far, length = self._node(), self._sum_node(), self._value(delay).strip("{}")
        self.add("E", near, 0, source, 0, 1)
        # A line cannot have the length zero, so it is then bypassed. In a PSpice mode, the length
        # can be a function, which ngspice does not find right after a "?".
        time = f"{{({length} > 0) ? ({length}) : 1}}" if delay.variables else length
        if can_jump:
            # A time step must end where the jump arrives, and the defaults of rel and abs miss it.
            # Only the lossy line has these settings in other simulators too.
            self.add("O", near, 0, far, 0, name := f"line_{near}")
            kinks = f"rel=0.5 abs={1e-3 * self.model.slowest:.3g}"
            self.lines.append(f".model {name} ltra r=0 l={time} c={time} len=1 {kinks}")
        else:
            self.add("T", near, 0, far, 0, "z0=1", f"td={time}")
        if not delay.variables:
            return far
        chosen = self._sum_node()
        self.add("G", 0, chosen, far, 0, f"{{({length} > 0) ? 1 : 0}}")
        self.add("G", 0, chosen, near, 0, f"{{({length} > 0) ? 0 : 1}}")
        return chosen

    def _change(self, source: str, start: Scalar) -> str:
        """The change since the start. Without uic, it would count as having always been there."""
        node = self._shifted(source, -start, always=self._holds_start)
        if self._holds_start:
            self.lines.append(f".ic v({node})=0")
        return node

    def _shifted(self, source: str, offset: Scalar, always: bool = False) -> str:
        """A node of its own where there is an offset, or `always`."""
        if not (offset or always):
            return source
        node = self._sum_node()
        self.add("G", 0, node, source, 0, 1)
        if offset:
            self.add("I", 0, node, self._value(offset))
        return node

    def _start(self, state: int, derivative: int) -> Scalar:
        initial = self.model.initial
        if derivative >= len(initial):
            return ZERO
        return _entry(initial[derivative], state) / number(self.model.rate**derivative)

    def _value(self, scalar: Scalar) -> str:
        """A number, or a reference to a .param line."""
        if scalar.constant is not None:
            return repr(float(scalar.constant.real))
        if scalar not in self._values:
            name = distinct([f"w{len(self._values) + 1}"], self.names.values())[0]
            self.lines.append(
                wrapped(f".param {name}={{{expression(scalar, self.names, _SPICE)}}}")
            )
            self._values[scalar] = f"{{{name}}}"
        return self._values[scalar]

    def _node(self) -> str:
        return f"n{next(self._count)}"

    def _sum_node(self) -> str:
        self.add("R", node := self._node(), 0, 1)
        return node

    def _sum_nodes(self, matrix: Array) -> list[str]:
        """One for each row that is not zero."""
        return [self._sum_node() if row.any() else "" for row in matrix]


def _entry(vector: AffineMatrix, row: int) -> Scalar:
    return total(weight * number(float(column[row, 0])) for weight, column in vector.terms)
