"""A recording beside its own export, which would count each of its sweeps twice."""

from itertools import combinations

import numpy as np

from odesim.io.padding import is_noisy
from odesim.io.sweeps import Source, Sweep

_SAMPLES = 200
_SAME_NOISE = 0.99  # correlation of the steps; two recordings' noise gives 0 ± 0.09


def ask_about_copies(sources: list[Source], named: bool) -> None:
    """Find files of two formats that share their name or their noise.

    That is a question, or only a note if the user `named` each file.
    """
    if len({source.format for source in sources}) < 2:
        return
    noises = {source: [_noise(sweep) for sweep in source.sweeps] for source in sources}
    for first, second in combinations(sources, 2):
        if first.format == second.format:
            continue
        twins = first.path.with_suffix("") == second.path.with_suffix("")
        pairs = (noises[first], noises[second]), (noises[second], noises[first])
        shared = any(_is_same(own[0], other) for own, others in pairs for other in others)
        if shared and named:
            first.note(f"{second.path.name} holds sweeps of {first.path.name}, which count twice.")
        elif (shared or twins) and not named:
            first.ask(
                f"{second.path.name} seems to be the same recording in another format. Set data= "
                f"to one kind, such as {first.path.parent / ('*' + first.path.suffix)}, or to a "
                "list of the files."
            )


def _noise(sweep: Sweep) -> np.ndarray:
    """The first steps of each noisy channel, as rows of length 1, which no unit changes."""
    rows = []
    for signal in sweep.signals if len(sweep) > _SAMPLES else ():
        head = np.asarray(signal.values[: _SAMPLES + 1], dtype=np.float64)
        if signal.kind == "recorded" and (np.abs(head) < 1e150).all() and is_noisy(head):
            steps = np.diff(head)
            steps /= np.abs(steps).max()
            rows.append(steps / np.linalg.norm(steps))
    return np.reshape(rows, (-1, _SAMPLES))


def _is_same(own: np.ndarray, other: np.ndarray) -> bool:
    """An export may lack channels. Two recordings of one noise stimulus share only that one."""
    fewer, more = sorted((own, other), key=len)
    return bool(len(fewer) and ((fewer @ more.T).max(axis=1) > _SAME_NOISE).all())
