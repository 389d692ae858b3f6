"""The simulated card as a server on loopback."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Self

from odesim.hardware.nidaq import driver  # noqa: F401 (first, since it explains a missing client)

# isort: split
import grpc

from odesim.errors import check_choice
from odesim.hardware.nidaq.settings import NidaqSettings, SimulatedClock
from odesim.hardware.simulated.card import SimulatedCard
from odesim.hardware.simulated.patch import Patch
from odesim.hardware.simulated.products import DEFAULT_PRODUCT, PRODUCTS
from odesim.hardware.simulated.service import handler
from odesim.hardware.virtual.cell import VirtualCell


class SimulatedDevice:
    """An NI card for the real client, with `cell` behind it. It serves inside a `with` block.

    It is wired as `wiring` says, and its `settings` are those with its address as the `server`.
    The cell keeps its artefacts. At a `speed` of 1 it rests for the time that really passes
    between sweeps. At any other, sweeps and gaps run that much faster than real time, and the
    cell rests for the gap of its own protocol, which `settings` tell the rig.
    `product` is the card whose limits it has: "PCIe-6321", "USB-6001", "USB-6002" or "USB-6003".
    """

    def __init__(
        self,
        cell: VirtualCell,
        wiring: NidaqSettings | None = None,
        *,
        speed: float = 1.0,
        product: str = DEFAULT_PRODUCT,
    ) -> None:
        check_choice("hardware.product", product, PRODUCTS)
        self.settings = wiring or NidaqSettings()
        patch = Patch(cell, self.settings)
        self._card = SimulatedCard(patch, self.settings, speed, PRODUCTS[product])
        clock = None if speed == 1 else SimulatedClock(speed, patch.gap_ms)
        self.settings = replace(self.settings, simulated_clock=clock)

    def __enter__(self) -> Self:
        self._server = grpc.server(
            ThreadPoolExecutor(4), [handler(self._card)], options=[("grpc.so_reuseport", 0)]
        )
        port = self._server.add_insecure_port("127.0.0.1:0")
        self.settings = replace(self.settings, server=f"127.0.0.1:{port}")
        self._server.start()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._card.lock:
            for task in self._card.tasks.values():
                self._card.stop(task)
        self._server.stop(grace=None).wait()

    @property
    def sweeps(self) -> int:
        """How many sweeps have begun, test pulses aside. The count picks noise and rundown."""
        return self._card.sweeps

    @sweeps.setter
    def sweeps(self, count: int) -> None:
        self._card.sweeps = count

    def output(self, channel: str | None = None) -> float:
        """The volts on an output right now; by default on the LED's."""
        with self._card.lock:
            return self._card.output(channel or self.settings.led_channel)

    def inject(self, fault: str | None, sweep: int | None = None) -> None:
        """Let a fault strike in that sweep, or in the next. None mends the cell."""
        with self._card.lock:
            self._card.inject(fault, self.sweeps + 1 if sweep is None else sweep)
