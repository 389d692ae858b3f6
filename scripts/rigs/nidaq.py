"""`hardware=nidaq`: an NI card or, for a rehearsal, the simulated one."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from odesim.errors import InputError, check_choice, check_number
from odesim.hardware import NidaqRig, NidaqSettings
from odesim.hardware.membrane_test import MembraneTest
from odesim.hardware.simulated.faults import check_fault
from odesim.hardware.simulated.products import DEFAULT_PRODUCT, PRODUCTS
from odesim.io import write_atomically
from odesim.scripts.console import say
from odesim.scripts.rigs import Bench, make_protocol
from odesim.scripts.rigs.virtual import check_cell, make_cell
from odesim.scripts.store import storage
from odesim.scripts.store.run_folder import RunFolder

_DOSE, _CALIBRATION = "dose.json", "calibration.csv"
_SAME_FILTER = 1.4  # the steps of an amplifier's filter are a factor of 2 or more apart


def prepare(config: Mapping[str, Any]) -> Bench:
    rig = make_rig(config)
    how, stimulus, simulate = rig.settings, config["stimulus"], config["hardware"]["simulate"]
    rig.led.check(stimulus["low"], stimulus["high"])
    if stimulus["rest"] != 0:
        raise InputError("The LED is dark between stimuli. Set stimulus.rest to 0.")
    table = Path(how.calibration).read_bytes() if how.calibration else None

    @contextmanager
    def connect(recorded: int) -> Iterator[NidaqRig]:
        with card_for(rig, config, recorded), rig:
            rate = rig.rate_hz(stimulus["dt_ms"])  # which also tries channels, ranges and triggers
            say(f"{how.device}: the LED is dark, and sweeps will run at {rate:.7g} Hz.")
            for line in describe_membrane(rig.test_membrane(), config):
                say(line)
            yield rig

    @contextmanager
    def keep(folder: RunFolder) -> Iterator[None]:
        def note_dose(spent_s: float) -> None:
            folder.write_json({"spent_s": spent_s}, _DOSE)
            if table and not (folder.path / _CALIBRATION).exists():
                write_atomically(folder.file(_CALIBRATION), table)

        if folder.has_begun and (folder.path / _DOSE).exists():
            rig.dose.spent_s = folder.read_json(_DOSE).get("spent_s", -1)
            check_number(f"spent_s in {folder.path / _DOSE}", rig.dose.spent_s, at_least=0)
        rig.dose.keep = note_dose
        try:
            yield
        finally:
            if rig.unfinished:
                with suppress(OSError):
                    storage.store_unfinished(folder, rig.unfinished)

    cell = f"virtual, behind a simulated {how.device}" if simulate else f"on {how.device}"
    return Bench(connect, rig.protocol, cell, virtual=simulate, keep=keep)


def make_rig(config: Mapping[str, Any]) -> NidaqRig:
    keys = config["hardware"]
    if keys["simulate"] and keys["server"]:
        raise InputError("hardware.simulate starts its own server. Leave hardware.server out.")
    if keys["fault"] and not keys["simulate"]:
        raise InputError("Only the simulated card takes a fault. Add hardware.simulate=true.")
    if keys["simulate"]:
        check_cell(config)
        check_number("hardware.speed", keys["speed"], above=0)
        check_fault(keys["fault"], keys["fault_sweep"])
        check_choice("hardware.product", keys.get("product", DEFAULT_PRODUCT), PRODUCTS)
    settings = {
        field.name: keys[field.name] for field in fields(NidaqSettings) if field.name in keys
    }
    # The table may have moved or changed since the run began.
    if config.get("resume") and (copy := Path(config["out"], _CALIBRATION)).is_file():
        settings["calibration"] = settings["calibration"] and str(copy)
    return NidaqRig(NidaqSettings(**settings), make_protocol(config))


def describe_membrane(found: MembraneTest | None, config: Mapping[str, Any]) -> list[str]:
    """What the test pulse found, with a warning if it contradicts the stated filter."""
    if found is None:
        return []
    stated = config.get("amplifier", {}).get("filter_hz")
    if (
        stated
        and found.filter_hz
        and not 1 / _SAME_FILTER < found.filter_hz / stated < _SAME_FILTER
    ):
        warning = (
            f"amplifier.filter_hz is {stated:g}, but the transient looks filtered at about "
            f"{round(found.filter_hz, -2):g} Hz. Check the amplifier's setting."
        )
        return [found.summary, warning]
    return [found.summary]


def card_for(rig: NidaqRig, config: Mapping[str, Any], recorded: int = 0) -> AbstractContextManager:
    """In a rehearsal, this serves the simulated card and points the rig at it."""
    return _simulated(rig, config, recorded) if config["hardware"]["simulate"] else nullcontext()


@contextmanager
def _simulated(rig: NidaqRig, config: Mapping[str, Any], recorded: int) -> Iterator[None]:
    from odesim.hardware import SimulatedDevice

    keys = config["hardware"]
    product = keys.get("product", DEFAULT_PRODUCT)  # older runs have none
    device = SimulatedDevice(make_cell(config), rig.settings, speed=keys["speed"], product=product)
    device.sweeps = recorded * rig.protocol.repeats
    # A resumed run rehearses the recovery, so its fault is mended.
    device.inject(None if config.get("resume") else keys["fault"], keys["fault_sweep"])
    with device:
        rig.settings = device.settings
        yield
