"""NWB 2 intracellular recordings, through pynwb. Each response is a sweep."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from odesim.io import clock, limits
from odesim.io.files import natural_key
from odesim.io.formats.hdf5 import check_hdf5
from odesim.io.formats.nwb_rig import amplifier_of
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Signal, Source, Sweep
from odesim.io.units import conversion, dimension, usual_spelling
from odesim.recording import Array, SignalLabel

_NAMES = {"A": "current", "V": "voltage"}


@dataclass(frozen=True, eq=False)
class _Part:
    """Some samples of a series."""

    series: Any
    first: int
    count: int


def load(source: Source, settings: ReadSettings) -> None:
    import h5py

    source.format = "NWB"
    with h5py.File(source.path, "r") as file:
        if "nwb_version" not in file.attrs:
            raise source.error("this is HDF5, but not NWB 2. Convert it, or export a table.")
        check_hdf5(source, file, sized=False)  # images beside the sweeps are never loaded
        from pynwb import NWBHDF5IO

        with NWBHDF5IO(file=file, mode="r", load_namespaces=True) as io:
            nwb = io.read()
            pairs = _from_table(nwb) or _from_series(nwb)
            if not pairs:
                raise source.error("no intracellular response was found. Give a patch-clamp file.")
            limits.check_size(source.path, len(pairs), limits.SWEEPS, "sweeps")
            _add_sweeps(source, nwb, pairs, settings)


def _whole(series: Any) -> _Part:
    return _Part(series, 0, len(series.data))


def _signals(group: Any) -> list[Any]:
    return [s for s in group.values() if len(getattr(getattr(s, "data", None), "shape", ())) == 1]


def _from_table(nwb: Any) -> list[tuple[_Part, list[_Part]]]:
    table = nwb.intracellular_recordings
    if table is None or not len(table):
        return []

    def parts(category: str, column: str) -> list[list[_Part]]:
        rows = table.category_tables[category][column].data[:]
        return [[_Part(s, int(first), int(n))] if first >= 0 else [] for first, n, s in rows]

    rows = zip(parts("responses", "response"), parts("stimuli", "stimulus"), strict=True)
    return [(response[0], stimulus) for response, stimulus in rows if response]


def _from_series(nwb: Any) -> list[tuple[_Part, list[_Part]]]:
    """Without the table, a stimulus belongs to the response of its sweep number and electrode."""

    def key(series: Any) -> tuple[object, ...]:
        number = getattr(series, "sweep_number", None)
        when = series.starting_time if number is None else None
        return number, when, getattr(getattr(series, "electrode", None), "name", None)

    recorded = _signals(nwb.acquisition)
    responses = [series for series in recorded if hasattr(series, "electrode")] or recorded
    stimuli: dict[tuple[object, ...], list[_Part]] = {}
    for series in _signals(nwb.stimulus):
        if hasattr(series, "electrode"):
            stimuli.setdefault(key(series), []).append(_whole(series))
    responses.sort(key=lambda s: (int(key(s)[0] or 0), s.starting_time or 0, natural_key(s.name)))  # type: ignore[call-overload]
    return [(_whole(series), stimuli.get(key(series), [])) for series in responses]


def _add_sweeps(
    source: Source, nwb: Any, pairs: list[tuple[_Part, list[_Part]]], settings: ReadSettings
) -> None:
    paired = {part.series.object_id for _, parts in pairs for part in parts}
    # Light has no electrode, and belongs to the sweeps that it overlaps in time.
    free = [s for s in _signals(nwb.stimulus) if s.object_id not in paired]
    lights = [_whole(series) for series in free if not hasattr(series, "electrode")]
    parts = [*lights, *(part for response, stimuli in pairs for part in (response, *stimuli))]
    limits.check_size(source.path, sum(part.count for part in parts), limits.VALUES, "values")
    clocks = {part: _clock(source, part, settings) for part in parts}
    invalid = (
        []
        if nwb.invalid_times is None
        else list(
            zip(nwb.invalid_times["start_time"][:], nwb.invalid_times["stop_time"][:], strict=True)
        )
    )
    total = 0
    for response, stimuli in pairs:
        dt, begin = clocks[response]
        end = begin + dt * response.count
        during = [
            p
            for p in lights
            if clocks[p][1] < end - dt / 2
            and clocks[p][1] + clocks[p][0] * p.count > begin + dt / 2
        ]
        # Files that start every sweep at zero tell their lights apart by name alone.
        number = _number(response.series.name)
        during = [p for p in during if number and _number(p.series.name) == number] or during
        total += response.count * (1 + len(stimuli) + len(during))
        limits.check_size(source.path, total, limits.VALUES, "values")
        channel, values = _values(response, "")
        remarks = _remarks(response.series)
        signals = [Signal(channel, values, 1, amplifier=amplifier_of(response.series, remarks))]
        for part in (*stimuli, *during):
            channel, values = _values(part, "command")
            step, first = clocks[part]
            offset = begin - first if part in during else 0.0  # a command starts with its sweep
            values = clock.resample_held(values, step, offset, dt, response.count)
            values = np.nan_to_num(values) if part in during else values  # dark before and after
            signals.append(Signal(channel, values, len(signals) + 1, "command"))
        start = float(remarks.get("start_ms", min(begin, 0.0)))
        shift = start - begin
        mask = tuple((1000 * on + shift, 1000 * off + shift) for on, off in invalid)
        # odesim's own export makes up the pauses that it does not know.
        timed = not remarks or remarks.get("timed") is True
        electrode = getattr(getattr(response.series, "electrode", None), "name", "")
        source.sweeps.append(
            Sweep(signals, dt, start, mask=mask, began=begin, timed=timed, electrode=electrode)
        )


def _number(name: str) -> list[int]:
    return [part for part in natural_key(name) if isinstance(part, int)]


def _clock(source: Source, part: _Part, settings: ReadSettings) -> tuple[float, float]:
    """The step and the start in ms, on the session's clock."""
    series = part.series
    if series.rate:
        dt = float(f"{1000 / float(series.rate):.15g}")
        return dt, round(1000 * float(series.starting_time or 0) + part.first * dt, 9)
    stamps = np.asarray(series.timestamps[part.first : part.first + part.count], dtype=np.float64)
    return clock.read_clock(source, stamps, "s", settings, None)


def _remarks(series: Any) -> dict[str, Any]:
    """What odesim's own export keeps in a series' comments: such as its name and its unit."""
    try:
        return dict(json.loads(series.comments)["odesim"])
    except (ValueError, TypeError, KeyError):
        return {}


def _values(part: _Part, role: str) -> tuple[SignalLabel, Array]:
    series, remarks = part.series, _remarks(part.series)
    unit = "" if series.unit in ("n.a.", "n/a", "unknown") else usual_spelling(series.unit)
    wanted = str(remarks.get("unit", unit))
    factor = conversion(unit, wanted)
    unit = unit if factor is None else wanted
    # Files store the conversion in single precision, which would turn 1e-12 into 9.99999996e-13.
    scale = float(series.conversion)
    scale = float(str(np.float32(scale))) if np.float32(scale) == np.float64(scale) else scale
    scale = float(f"{scale * (factor or 1):.15g}")
    stored = np.asarray(series.data[part.first : part.first + part.count], dtype=np.float64)
    values = stored * scale + float(series.offset or 0) * (factor or 1)
    name = (
        (role or _NAMES.get(dimension(unit) or "", "response"))
        if hasattr(series, "electrode")
        else series.name
    )
    return SignalLabel(str(remarks.get("name", name)), unit), values
