"""What a file says of the amplifier, kept only where it is plausible."""

from odesim.recording import Amplifier

# Wide of any patch clamp. Headers hold 0 for "not set", and Axon's hold 100 kHz for "bypassed".
_FILTER_HZ = (20.0, 99_999.0)
_SERIES_MOHM = (0.0, 500.0)
_MEMBRANE_PF = (0.5, 5000.0)  # an Axopatch telegraphs some 0.05 pF with its dial switched off


def plausible_filter(hertz: float | None) -> float | None:
    """A low-pass filter's corner in Hz, or None if it is unset, bypassed or no number."""
    return _within(hertz, _FILTER_HZ)


def read_amplifier(
    filter_hz: float | None, series_mohm: float | None, membrane_pf: float | None
) -> Amplifier | None:
    """The amplifier of a file's header, or None if none of its values is plausible."""
    values = (
        plausible_filter(filter_hz),
        _within(series_mohm, _SERIES_MOHM),
        _within(membrane_pf, _MEMBRANE_PF),
    )
    return None if values == (None, None, None) else Amplifier(*values, source="read")


def _within(value: float | None, limits: tuple[float, float]) -> float | None:
    if value is None or not limits[0] <= value <= limits[1]:
        return None
    return float(f"{value:.5g}")  # headers hold single precision
