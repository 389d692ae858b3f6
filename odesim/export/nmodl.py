"""A kinetic scheme as an NMODL point process for NEURON."""

import re
import textwrap
import unicodedata
from typing import TYPE_CHECKING

from odesim import __version__
from odesim.errors import InputError, check_choice
from odesim.io import write_atomically
from odesim.io.files import PathLike
from odesim.io.units import conversion
from odesim.models.declarations import SchemeDeclaration
from odesim.models.expression import Expression

if TYPE_CHECKING:
    from odesim.models.base import Model

# The same guards as in odesim.models.functions, so that both simulators see one model.
_FUNCTIONS = {
    "bounded_exp": "if (x > 300) { bounded_exp = exp(300) } else { bounded_exp = exp(x) }",
    "linoid": (
        "if (fabs(x) < 1e-3) { linoid = 1 + x / 2 + x * x / 12 } "
        "else { linoid = x / (1 - bounded_exp(-x)) }"
    ),
    "nonzero": "if (x == 0) { nonzero = 1e-30 } else { nonzero = x }",
    "away_from_zero": "if (fabs(x) < 0.1) { away_from_zero = 1 } else { away_from_zero = x }",
}


def write_nmodl(
    path: PathLike, model: "Model", *, unit: str = "nA", voltage: str | None = None
) -> str:
    """Write a scheme with its present values. Returns the mechanism's name in NEURON.

    Args:
        unit: The unit of the model's output. A current is injected into the segment; any other
            output is only computed.
        voltage: The input or parameter that follows the segment's potential, in mV.
    """
    from odesim.models.scheme import Scheme

    if not isinstance(model, Scheme):
        raise not_a_scheme(model.name)
    return write_mechanism(path, model.declaration(), unit, voltage)


def write_mechanism(
    path: PathLike, scheme: SchemeDeclaration, unit: str, voltage: str | None
) -> str:
    """`write_nmodl` for a scheme as its file declares it, which needs no torch."""
    if voltage is not None:
        check_choice("voltage", voltage, [scheme.kinetics.input, *scheme.parameters])
    write_atomically(path, _Mechanism(scheme, conversion(unit, "nA"), voltage).text())
    return mechanism_name(scheme.name)


def not_a_scheme(name: str) -> InputError:
    return InputError(f"{name} is no kinetic scheme. Only those can become NMODL.")


def mechanism_name(model: str) -> str:
    """Prefixed, so that it meets none of NEURON's own names."""
    return f"odesim_{_ascii(model)}"


def _ascii(name: str) -> str:
    """An identifier, in which "α" has become "alpha"."""
    letters = [c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)]
    spelt = (c if c.isascii() else unicodedata.name(c, "_").split()[-1].lower() for c in letters)
    return re.sub(r"[^A-Za-z0-9]", "_", "".join(spelt))[:60]


class _Mechanism:
    def __init__(self, model: SchemeDeclaration, to_nA: float | None, voltage: str | None) -> None:
        self.model, self.kinetics, self.to_nA = model, model.kinetics, to_nA
        self.names = {self.kinetics.input: "input"}
        self.parameters = {k: given.value for k, given in model.parameters.items() if k != voltage}
        for prefix, declared in (("p", self.parameters), ("s", self.kinetics.states)):
            for name in declared:
                self.names[name] = self._free(f"{prefix}_{_ascii(name)}")
        if voltage is not None:
            self.names[voltage] = "v"
        self.states = [self.names[state] for state in self.kinetics.states]
        self.rates = [f"rate{k + 1}" for k in range(len(self.kinetics.transitions))]

    def _free(self, name: str) -> str:
        """NMODL takes X0 for the start value of a state X."""
        taken = set(self.names.values())
        while name in taken or f"{name}0" in taken or name.removesuffix("0") in taken:
            name += "_"
        return name

    def formula(self, tree: Expression) -> str:
        op, args = tree
        if op == "number":
            return repr(float(args[0])) if args[0] >= 0 else f"({float(args[0])!r})"
        if op == "name":
            return self.names[args[0]]
        parts = [self.formula(arg) for arg in args]
        if op == "negate":
            return f"(-{parts[0]})"
        if op == "**":
            return f"pow({parts[0]}, {parts[1]})"
        if len(parts) == 2:
            return f"({parts[0]} {op} {parts[1]})"
        return f"{'bounded_exp' if op == 'exp' else op}({', '.join(parts)})"

    def reactions(self) -> list[str]:
        rates = dict(zip(self.kinetics.edges, self.rates, strict=True))
        return [
            f"~ {self.states[a]} <-> {self.states[b]} ({rate}, {rates.get((b, a), 0)})"
            for (a, b), rate in rates.items()
            if a < b or (b, a) not in rates
        ]

    def text(self) -> str:
        *rates, output = map(self.formula, self.kinetics.formulas)
        values = {self.names[name]: value for name, value in self.parameters.items()}
        if "input" in self.names.values():
            values = {"input": 0.0, **values}
        steady = self.kinetics.start not in self.kinetics.states
        first = self.states[0] if steady else self.names[self.kinetics.start]
        current = self.to_nA is not None
        blocks = {
            "NEURON": [
                f"POINT_PROCESS {mechanism_name(self.model.name)}",
                *["NONSPECIFIC_CURRENT i"] * current,
                *(f"RANGE {name}" for name in ("output", *values)),
                "THREADSAFE",
            ],
            "PARAMETER": [f"{name} = {value!r}" for name, value in values.items()],
            "ASSIGNED": ["v (millivolt)", *["i (nanoamp)"] * current, "output", *self.rates],
            "STATE": self.states,
            "INITIAL": [
                *(f"{state} = {int(state == first)}" for state in self.states),
                *["SOLVE scheme STEADYSTATE sparse"] * steady,
            ],
            "BREAKPOINT": [
                "SOLVE scheme METHOD sparse",
                f"output = {output}",
                *[f"i = {self.to_nA!r} * output"] * current,
            ],
            "KINETIC scheme": [
                "rates()",
                *self.reactions(),
                f"CONSERVE {' + '.join(self.states)} = 1",
            ],
            "PROCEDURE rates()": [f"{k} = {r}" for k, r in zip(self.rates, rates, strict=True)],
            **{f"FUNCTION {name}(x)": [body] for name, body in _FUNCTIONS.items()},
            "FUNCTION by_size(x, series, plain)": [
                "if (fabs(x) < 0.1) { by_size = series } else { by_size = plain }"
            ],
        }
        parts = [f": Written by odesim {__version__}. Time is in ms, and rates are per ms.\n"]
        for title, lines in blocks.items():
            body = "".join(f"{_wrapped(line)}\n" for line in lines)
            parts += [f"{title} {{\n{body}}}\n"] * bool(lines)
        return "\n".join(parts)


def _wrapped(line: str) -> str:
    indents = {"initial_indent": "    ", "subsequent_indent": "        "}
    wrapper = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
    return wrapper.fill(line)
