"""`read.blank_ms`: leaves out the capacitive spike that follows each step of the input."""

import numpy as np

from odesim.errors import InputError
from odesim.io.clock import first_sample_at
from odesim.io.trace import Trace
from odesim.io.units import conversion

# What counts as a step in the hERG data of Clerx et al. (2019). Their protocols span 160 to 180 mV,
# which gives the share for an input that is no membrane potential.
_STEP_MV, _STEP_SHARE = 5.0, 0.03


def blank_steps(trace: Trace, blank_ms: float) -> None:
    """Mask `blank_ms` from each step on, even from one that lies before the trace's window."""
    if not blank_ms or (whole := trace.whole_input) is None:
        return
    unit = trace.channels["input"].unit
    if not trace.is_light and (to_millivolts := conversion(unit, "mV")):
        least, rule = _STEP_MV / to_millivolts, f"{_STEP_MV:g} mV"
    else:
        least = _STEP_SHARE * (np.nanmax(whole) - np.nanmin(whole))
        rule = f"{_STEP_SHARE:.0%} of its range"
    # The margin keeps a step of just 5 mV out in every unit, and in single precision.
    steps = 1 + np.flatnonzero(np.abs(np.diff(whole)) > least * (1 + 1e-4))
    width = max(first_sample_at(blank_ms, trace.dt, 0.0, len(whole)), 1)
    clear = np.ones(len(whole), dtype=bool)
    for step in steps:
        clear[step : step + width] = False
    clear = clear[trace.first : trace.first + trace.count]
    if clear.all():
        trace.source.note(
            f"read.blank_ms leaves nothing out where the input has no step of over {rule}, as in "
            f"{trace.source.path.name}."
        )
        return
    trace.mask = clear if trace.mask is None else trace.mask & clear
    if clear.mean() < 0.5 or not trace.mask.any():
        raise InputError(
            f"read.blank_ms={blank_ms:g} would leave out most of {trace.name}, whose input has "
            f"{len(steps):,} steps of over {rule}. Lower it, or name the stretches in read.mask."
        )
