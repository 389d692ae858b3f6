"""What a user can tell the reader. On the command line, each field is the key `read.FIELD`."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odesim.errors import InputError, check_choice, check_number
from odesim.io.units import conversion

_OF_CALIBRATION = ("calibration_column", "calibration_sheet")


def _option(default: Any, text: str, kind: str | None = None) -> Any:
    """A setting with its help. `kind` is the command line's, where the type does not give it."""
    return field(default=default, metadata={"help": text, "kind": kind})


@dataclass(frozen=True)
class ReadSettings:
    """How to read recordings. Times are in ms on the file's own clock; counting starts at 1."""

    input: str | int | None = _option(None, "the input's channel or column, by name or number")
    output: str | int | None = _option(None, "the output's channel or column, by name or number")
    time: str | int | None = _option(None, "a table's time column, by name or number")
    sweep_column: str | int | None = _option(None, "the column that tells stacked sweeps apart")
    time_unit: str | None = _option(None, "s, ms or us, for files that do not say")
    input_unit: str | None = _option(None, "the input's unit, for files that do not say")
    output_unit: str | None = _option(None, "the output's unit, for files that do not say")
    dt: float | None = _option(None, "the sample step in ms, for files that hold no time")
    stimulus: str | None = _option(None, "a file, folder or glob that holds the input")
    pulses: Sequence[Sequence[float]] = _option(
        (), "the input as pulses: [[on_ms, off_ms], ...] or [[on_ms, off_ms, level], ...]"
    )
    level: float | Sequence[float] = _option(
        1.0,
        "the input while a digital output or a pulse is on; a list gives each file's or sweep's",
    )
    sweeps: Sequence[int] = _option((), "the sweeps to take from each file, such as [1,3]")
    window: Sequence[float] = _option((), "the stretch to keep: [from_ms, to_ms]")
    baseline: Sequence[float] = _option((), "subtract the output's mean over [from_ms, to_ms]")
    mask: Sequence[Sequence[float]] = _option((), "stretches to leave out: [[from_ms, to_ms], ...]")
    downsample: int = _option(1, "keep one sample in this many, after a low-pass filter")
    keep_zeros: bool = _option(False, "zeros at the end of a sweep are data, not padding")
    sheet: str | int | None = _option(None, "a workbook's sheet, by name or number")
    decimal: str | None = _option(None, "a table's decimal mark: point or comma")
    encoding: str | None = _option(None, "a text file's encoding, such as cp1252 or shift_jis")
    dark: str | float = _option(
        "auto", "a recorded light's reading in the dark: auto, a number, find (it is light) or none"
    )
    invert: bool = _option(False, "the input is light, from a detector whose reading light lowers")
    rest_ms: float | None = _option(None, "the rest from the end of each sweep to the next's start")
    calibration: str | None = _option(
        None, "a table of an LED's light at each voltage of the input", "FILE"
    )
    calibration_column: str | int | None = _option(None, "its column of light, by name or number")
    calibration_sheet: str | int | None = _option(None, "its workbook's sheet, by name or number")
    blank_ms: float = _option(0.0, "leave out this long after each step of the input of over 5 mV")
    series: Sequence[int] = _option((), "the series to take from a HEKA or Symphony file, from 1")
    electrode: str | int | None = _option(None, "an NWB file's electrode, by name or number")

    def __post_init__(self) -> None:
        for key in (
            "input",
            "output",
            "time",
            "sweep_column",
            "sheet",
            "electrode",
            *_OF_CALIBRATION,
        ):
            if not isinstance(value := getattr(self, key), str | None):
                check_number(f"read.{key}", value, at_least=1, whole=True)
        for key in ("stimulus", "calibration"):
            if isinstance(value := getattr(self, key), os.PathLike):
                object.__setattr__(self, key, os.fspath(value))
        for key in _OF_CALIBRATION:
            if getattr(self, key) is not None and not self.calibration:
                raise InputError(f"read.{key} is set without a table. Set read.calibration too.")
        for key in (
            "time_unit",
            "input_unit",
            "output_unit",
            "stimulus",
            "encoding",
            "calibration",
        ):
            if not isinstance(value := getattr(self, key), str | None):
                raise InputError(f"read.{key} is {value!r}. Set it to text.")
        if self.time_unit is not None and conversion(self.time_unit, "ms") is None:
            check_choice("read.time_unit", self.time_unit, ["s", "ms", "us"])
        if self.dt is not None:
            check_number("read.dt", self.dt, above=0)
        levels = _items(self.level) or [self.level]
        for level in levels:
            check_number("read.level", level)
        object.__setattr__(self, "level", levels[0] if len(levels) == 1 else tuple(levels))
        check_number("read.downsample", self.downsample, at_least=1, at_most=10_000, whole=True)
        for key in ("keep_zeros", "invert"):
            if not isinstance(value := getattr(self, key), bool):
                raise InputError(f"read.{key} is {value!r}. Set it to true or false.")
        self._check_dark()
        if self.rest_ms is not None:
            check_number("read.rest_ms", self.rest_ms, at_least=0)
        check_number("read.blank_ms", self.blank_ms, at_least=0)
        if self.decimal is not None:
            check_choice("read.decimal", self.decimal, ["point", "comma"])
        if self.encoding is not None:
            _check_encoding(self.encoding)
        self._freeze_lists()
        sources = [k for k in ("stimulus", "pulses", "input") if getattr(self, k)]
        if "pulses" in sources and len(sources) > 1:
            raise InputError(f"Both read.{sources[0]} and read.{sources[1]} are set. Keep one.")

    def _check_dark(self) -> None:
        if self.dark in (None, "off") or isinstance(self.dark, bool):  # other ways to say these
            object.__setattr__(self, "dark", "find" if self.dark is True else "none")
        if not isinstance(self.dark, str):
            check_number("read.dark", self.dark)
        elif self.dark not in ("auto", "find", "none"):
            raise InputError(
                f'read.dark is "{self.dark}". Set it to auto, find, none, or the number that the '
                "input reads in the dark, without a unit."
            )

    def _freeze_lists(self) -> None:
        for key in ("sweeps", "series"):
            numbers = _items(getattr(self, key))
            for number in numbers:
                check_number(f"A number in read.{key}", number, at_least=1, whole=True)
            object.__setattr__(self, key, tuple(dict.fromkeys(numbers)))
        for key in ("window", "baseline"):
            items = _items(getattr(self, key))
            object.__setattr__(self, key, _stretch(key, items, 2) if items else ())
        for key, longest in (("mask", 2), ("pulses", 3)):
            items = _items(getattr(self, key))
            if items and not _is_list(items[0]):  # one stretch, without the outer brackets
                items = [items]
            object.__setattr__(self, key, tuple(_stretch(key, _items(i), longest) for i in items))


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _items(value: Any) -> list[Any]:
    return [] if value is None else list(value) if _is_list(value) else [value]


def _stretch(key: str, items: list[Any], longest: int) -> tuple[float, ...]:
    if 2 <= len(items) <= longest:
        for item in items:
            check_number(f"A number in read.{key}", item)
        if items[0] < items[1]:
            return tuple(float(item) for item in items)
    raise InputError(f"read.{key} holds {items}. Give [from_ms, to_ms], the earlier time first.")


def _check_encoding(name: str) -> None:
    try:
        codecs.lookup(name)
        "0".encode(name)  # refuses codecs that are not for text
    except (LookupError, ValueError):
        raise InputError(
            f'Unknown read.encoding "{name}". Use a name such as utf-8, cp1252 or shift_jis.'
        ) from None
