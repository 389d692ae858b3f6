"""AxoGraph files, through Neo. The file does not hold its protocol in a form that Neo reads."""

from typing import Any

import numpy as np

from odesim.io import limits
from odesim.io.formats.waves import on_one_clock
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source
from odesim.io.tables.columns import Column
from odesim.io.units import usual_spelling
from odesim.recording import SignalLabel


def load(source: Source, settings: ReadSettings) -> None:
    from neo.rawio import AxographRawIO

    source.format = "AxoGraph"
    # Neo finds episodes only where each has the same title and scale, which they seldom have.
    file = AxographRawIO(str(source.path), force_single_segment=True)
    file.parse_header()
    headers, stored = file.header["signal_channels"], file._raw_signals[0]
    limits.check_size(source.path, len(headers), limits.COLUMNS, "columns")
    limits.check_loaded(source.path, 8 * sum(map(len, stored)))
    times = file.info["sampling_period"], file.info["t_start"]
    dt, start = (float(f"{1000 * seconds:.7g}") for seconds in times)
    groups = _channels(file.info, headers)
    for episode in zip(*groups, strict=True):
        waves = []
        for number, (place, group) in enumerate(zip(episode, groups, strict=True), start=1):
            titled, own = headers[group[0]], headers[place]
            name = str(titled["name"]) or f"channel {number}"
            channel = SignalLabel(name, usual_spelling(str(own["units"] or titled["units"])))
            values = np.array(stored[place], dtype=np.float64) * own["gain"] + own["offset"]
            waves.append(Column(channel, number, values, clock=(dt, start)))
        source.sweeps.append(on_one_clock(source, waves, settings))
    if masked := file.info.get("masked_episodes"):
        source.note(
            f"AxoGraph masks the episodes {list(masked)}. They are read all the same; read.sweeps "
            "picks others."
        )


def _channels(info: dict[str, Any], headers: Any) -> list[list[int]]:
    """For each channel, the places of its episodes among the columns."""
    groups: dict[object, list[int]] = {}
    for trace in info.get("trace_header_info_list", {}).values():
        groups.setdefault(trace["group_id_for_this_trace"], []).append(trace["y_index"] - 1)
    if groups and {len(group) for group in groups.values()} == {info.get("n_episodes")}:
        return list(groups.values())
    # Older files have no groups. Only their first episode has titles, or each repeats them.
    titles = [str(name) for name in headers["name"]]
    count = next(
        (k for k, title in enumerate(titles) if k and title in ("", titles[0])), len(titles)
    )
    if len(titles) % count or any(t not in ("", titles[k % count]) for k, t in enumerate(titles)):
        count = len(titles)
    return [list(range(first, len(titles), count)) for first in range(count)]
