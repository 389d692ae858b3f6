"""The cards that can be simulated, by NI's specifications and user guides."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Product:
    """What a card can do.

    Attributes:
        inputs: Single-ended channels. The first half can also be differential.
        input_hz, output_hz: The fastest rates, for one channel.
        terminals: The input modes, by DAQmx's names.
        triggers: The terminals from which a task can take its start.
    """

    inputs: int
    ranges_v: tuple[float, ...]
    bits: int
    timebase_hz: float
    input_hz: float
    output_hz: float
    terminals: tuple[str, ...]
    triggers: tuple[str, ...]


_USB = Product(8, (10.0,), 16, 80e6, 100e3, 5e3, ("DIFF", "RSE"), ("PFI0", "PFI1"))
_X_SERIES = Product(
    inputs=16,
    ranges_v=(0.2, 1.0, 5.0, 10.0),
    bits=16,
    timebase_hz=100e6,
    input_hz=250e3,
    output_hz=900e3,
    terminals=("DIFF", "RSE", "NRSE"),
    triggers=("ai/StartTrigger", *(f"PFI{n}" for n in range(16))),
)
DEFAULT_PRODUCT = "PCIe-6321"
PRODUCTS = {
    DEFAULT_PRODUCT: _X_SERIES,
    "USB-6001": replace(_USB, bits=14, input_hz=20e3),
    "USB-6002": replace(_USB, input_hz=50e3),
    "USB-6003": _USB,
}
