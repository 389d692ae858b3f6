"""What an NWB response and its electrode say of the amplifier."""

import re
from collections.abc import Mapping
from typing import Any

from odesim.io.amplifier import read_amplifier
from odesim.recording import Amplifier

_FREQUENCY = re.compile(r"(?<![\d.,])(\d+(?:\.\d+)?)\s*(k?)Hz", re.I)
# Words and ranges that make a frequency something other than one low-pass corner.
_NO_CORNER = re.compile(r"high|hpf?\b|band|notch|sampl|digiti|\d\s*(-|–|to)\s*\d", re.I)
_LEAST_OHMS = 1e5  # below any pipette: a smaller number is unset, or is in MΩ by mistake


def amplifier_of(series: Any, remarks: Mapping[str, Any]) -> Amplifier | None:
    """The amplifier of a response. `remarks` are those of odesim's own export, if it is one."""
    if isinstance(kept := remarks.get("amplifier"), dict):
        keys = ("filter_hz", "series_mohm", "membrane_pf")
        return read_amplifier(*(_number(kept.get(key)) for key in keys))
    ohms, percent, farads = (
        _number(getattr(series, name, None))
        for name in (
            "whole_cell_series_resistance_comp",
            "resistance_comp_correction",
            "whole_cell_capacitance_comp",
        )
    )
    # The first is the dial's setting, which is all of the resistance. Correction removes a part.
    left = None
    if ohms is not None and ohms >= _LEAST_OHMS and percent is not None and 0 <= percent <= 100:
        left = ohms / 1e6 * (1 - percent / 100)
    filtering = getattr(getattr(series, "electrode", None), "filtering", None)
    return read_amplifier(_corner(str(filtering or "")), left, farads and farads * 1e12)


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _corner(text: str) -> float | None:
    """The frequency in Hz of free text such as "4-pole Bessel, 2.9 kHz", if it names only one."""
    text = text[:1000]
    found = _FREQUENCY.findall(text)
    if len(found) != 1 or text.lower().count("hz") != 1 or _NO_CORNER.search(text):
        return None
    return float(found[0][0]) * (1000 if found[0][1] else 1)
