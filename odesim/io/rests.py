"""How long the cell rested between one recording and the next."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from odesim.io.dark import CLEAR
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, Sweep
from odesim.io.trace import Trace

_Place = tuple[Source, Sweep]
_STIMULATED = (
    "The cell may have been stimulated in sweeps or stretches that are left out. The sweep after "
    "each is taken to start from rest, which holds only if the cell had recovered."
)


def add_rests(
    traces: Sequence[Trace],
    sources: Sequence[Source],
    settings: ReadSettings,
    after: Trace | None = None,
) -> None:
    """Give each trace the time from the end of the trace before it, where that time was rest.

    What the reader left out between the two counts as rest only if the input was at rest there.
    Otherwise, and between files or cells, the rest stays unknown. Call it before downsampling.
    `after` is the trace that comes before the first, from another reading.
    """
    series = list(traces)
    for trace in traces:
        trace.stated_rest_ms = settings.rest_ms
    if after:
        if same := next((one for one in sources if _is_same(one, after.source)), None):
            sweep = same.sweeps[after.source.sweeps.index(after.sweep)]
            after = replace(after, source=same, sweep=sweep)
        else:
            sources = [after.source, *sources]
        series.insert(0, after)
    places = [(source, sweep) for source in sources for sweep in source.sweeps]
    order = {sweep: k for k, (_, sweep) in enumerate(places)}
    if len({trace.sweep for trace in traces}) < len(traces):
        if settings.rest_ms is not None or any(s.began is not None for _, s in places):
            traces[0].source.note(
                "Several outputs are read, which may be several cells, so each sweep is taken to "
                "start from rest. Read one output to use the times between sweeps."
            )
        return
    for trace in traces:
        if (stored := trace.sweep.stored) and stored.gap_ms is not None:
            trace.gap_ms = _rest(stored.gap_ms, trace, [], trace)
    if (stored := traces[0].sweep.stored) and stored.number == 1:
        traces[0].rest_ms = stored.rest_ms
    for before, trace in pairwise(series):
        first, last = order[before.sweep], order[trace.sweep]
        if last <= first or before.sweep.electrode != trace.sweep.electrode:
            continue
        between = [p for p in places[first + 1 : last] if p[1].electrode == trace.sweep.electrode]
        measure = _pause_across if before is after else _pause
        if (pause := measure(before, between, trace, settings)) is not None:
            trace.rest_ms = _rest(pause, before, between, trace)


def precedes(trace: Trace, other: Trace) -> bool:
    """Whether the trace is an earlier sweep of the other's file, from another reading."""
    own, others = (one.source.sweeps.index(one.sweep) for one in (trace, other))
    return _is_same(trace.source, other.source) and own < others


def _is_same(source: Source, other: Source) -> bool:
    return source.path.resolve() == other.path.resolve() and len(source.sweeps) == len(other.sweeps)


def _rest(pause: float, before: Trace, between: list[_Place], trace: Trace) -> float | None:
    """The pause between two whole sweeps plus what was cut off them, or None if it was no rest."""
    if not _rests_between(before, between, trace):
        if trace.whole_input is not None:
            trace.source.note(_STIMULATED)
        return None
    cut = before.cut_off * before.sweep.dt + trace.first * trace.dt
    return round(pause + cut, 6) if cut else pause


def _pause(
    before: Trace, between: list[_Place], trace: Trace, settings: ReadSettings
) -> float | None:
    """The ms from the end of one whole sweep to the start of a later one, or None if unknown."""
    begins = before.sweep.began, trace.sweep.began
    if settings.rest_ms is not None:
        if trace.sweep.stored or (begins[1] and trace.sweep.timed):
            trace.source.note("read.rest_ms is used in place of the file's own sweep times.")
        return settings.rest_ms + sum(settings.rest_ms + len(s) * s.dt for _, s in between)
    if (earlier := before.sweep.stored) and (later := trace.sweep.stored):
        if before.source.path.resolve().parent != trace.source.path.resolve().parent:
            return None
        if later.number == earlier.number + 1:
            return later.rest_ms
        trace.source.note(_STIMULATED)
    if not all(sweep.timed for sweep in (trace.sweep, *(sweep for _, sweep in between))):
        return None
    if before.source is not trace.source or begins[0] is None or begins[1] is None:
        return None
    pause = begins[1] - begins[0] - len(before.sweep) * before.sweep.dt
    # Clocks round by less than a sample. Sweeps that overlap by more have no real times.
    return round(max(pause, 0.0), 6) if -before.sweep.dt < pause < np.inf else None


def _pause_across(
    before: Trace, between: list[_Place], trace: Trace, settings: ReadSettings
) -> float | None:
    """`_pause` from one reading to the next. The sweeps skipped at the end of the earlier file keep
    that file's own rests, whatever is stated of the later one."""
    skipped = [place for place in between if place[0] is before.source]
    if settings.rest_ms is None or not skipped:
        return _pause(before, between, trace, settings)
    last = replace(before, sweep=skipped[-1][1])
    lead = _pause(before, skipped[:-1], last, replace(settings, rest_ms=before.stated_rest_ms))
    if lead is None and trace.source is before.source:  # nothing else is known of this file
        return _pause(before, between, trace, settings)
    rest = _pause(last, between[len(skipped) :], trace, settings)
    if lead is None or rest is None:
        trace.source.note(
            f"The rest before {trace.name} is unknown, since {before.source.path.name} ends with "
            "sweeps that are left out, and does not time them. Set read.rest_ms."
        )
        return None
    return lead + len(last.sweep) * last.sweep.dt + rest


def _rests_between(before: Trace, between: list[_Place], trace: Trace) -> bool:
    """Whether the input was at rest in everything that was left out between two traces."""
    if before.whole_input is None or trace.whole_input is None:
        return False
    resting = 0.0 if trace.dark else trace.whole_input[0]
    if not trace.dark and trace.is_light:
        resting = min(0.0, resting)
    cuts = (
        before.whole_input[len(before.sweep) - before.cut_off :],
        trace.whole_input[: trace.first],
    )
    if any((cut != resting).any() for cut in cuts):
        return False
    # Another file may name its channels otherwise, so its sweeps are compared with its own trace.
    apart = before.source is not trace.source and before.whole_input[0] == resting
    return all(
        _is_at_rest(sweep, before if apart and source is before.source else trace)
        for source, sweep in between
    )


def _is_at_rest(skipped: Sweep, trace: Trace) -> bool:
    """Whether a skipped sweep's input stays where that of `trace` rests, as both were recorded."""
    if (own := trace.signals.get("input")) is None:
        return False  # its input is not in the file
    same = [s.values for s in skipped.signals if (s.number, s.channel) == (own.number, own.channel)]
    if not same or (trace.is_light and trace.whole_input is not None and trace.whole_input[0] > 0):
        return False
    # Both the sample compared with and the skipped ones have noise.
    margin = 2 * CLEAR * trace.dark.noise + abs(trace.dark.drift) if trace.dark else 0.0
    return bool((np.abs(same[0] - float(own.values[0])) <= margin).all())
