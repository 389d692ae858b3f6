"""One neuron identified, from a simulated experiment or from recordings."""

from collections.abc import Mapping
from typing import Any

from odesim.errors import InputError
from odesim.fitting.identification import ClampSettings, Identification, identify
from odesim.fitting.identification.contraction import check_contraction
from odesim.models.files import load_model, save_model
from odesim.models.neurons import Neuron
from odesim.recording import Recording
from odesim.scripts.console import say
from odesim.scripts.neurons.inputs import clamp_settings, load_neuron, options_of
from odesim.scripts.store import results
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.identify import clamp

_SHOWN_MS, _MOST_SHOWN = 100, 100_000
# The units of capacitance and conductance that go with a current's.
_UNITS = {"pA": ("pF", "nS"), "µA/cm²": ("µF/cm²", "mS/cm²")}


def simulated(config: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    neuron = load_neuron(config["neuron"] or "hh")
    settings = clamp_settings(config, neuron.name)
    clamp.library_for(config, neuron)  # refuses a bad library before any work
    contraction = check_contraction(neuron, settings)
    runs: list[Identification] = []
    try:
        for recording, found in clamp.realisations(config, neuron, settings):
            if not runs:
                result = _store(folder, recording, found)
            runs.append(found)
            if config["realisations"] > 1:
                say(f"Realisation {len(runs)} of {config['realisations']}: {found.outcome}")
    except InputError as error:
        raise InputError(f"{error} {contraction.advice}".strip()) from None
    folder.write_arrays("steps.npz", clamp.step_arrays(contraction, settings.dt_ms))
    folder.write_arrays("history.npz", clamp.histories(runs))
    errors = clamp.relative_errors(runs[0], neuron)
    result["notes"] += [contraction.advice] * (not contraction.contracting)
    if runs[0].channels and sorted(result["present"]) != clamp.true_channels(neuron):
        result["notes"].append(f"The cell really has {', '.join(clamp.true_channels(neuron))}.")
    return result | {
        "neuron": neuron.name,
        "truth": neuron.values(),
        "relative_error": {name: abs(error) for name, error in errors.items()},
        "contraction": {"gain": settings.gain, "contracting": contraction.contracting},
        "realisations": clamp.statistics(runs, neuron) if len(runs) > 1 else None,
    }


def recorded(
    config: Mapping[str, Any], recordings: list[Recording], printed: list[str], folder: RunFolder
) -> dict[str, Any]:
    """`printed` are the reader's notes, which the user has seen."""
    families = [config["library"]] if config["library"] else clamp.FAMILIES
    libraries = {", ".join(names): [load_model(name) for name in names] for names in families}
    gain = config["clamp"]["gain"]
    tried = {}
    for name, library in libraries.items():
        say(f"Trying the channels of {name}")
        tried[name] = identify(recordings, library, **options_of(config))
    best = min(tried, key=lambda name: tried[name].misfit)
    found = tried[best]
    result = _store(folder, recordings[0], found)
    folder.write_arrays("history.npz", clamp.histories([found]))
    result["notes"] += [note for note in results.reader_notes(recordings) if note not in printed]
    if gain is not None and found.outcome == "identified":
        result |= _contraction_of(found.neuron(), recordings[0], gain, result["notes"], folder)
    misfits = {name: each.misfit for name, each in tried.items()}
    return (
        {"contraction": None, "relative_error": {}}
        | result
        | {
            "library": best,
            "library_misfits": misfits,
            "reader_notes": printed,
        }
    )


def _contraction_of(
    neuron: Neuron, recording: Recording, gain: float, notes: list[str], folder: RunFolder
) -> dict[str, Any]:
    """On the identified model. A real amplifier has no time step, so the probe's is a safe one."""
    values = neuron.values()
    dt = min(0.005, values["C"] / (gain + sum(v for k, v in values.items() if k[0] == "g")))
    mean = float(recording.output[recording.counted].mean())
    settings = ClampSettings(gain, 1000 * dt, dt, mean)
    contraction = check_contraction(neuron, settings)
    folder.write_arrays("steps.npz", clamp.step_arrays(contraction, dt))
    notes += [contraction.advice] * (not contraction.contracting)
    return {"contraction": {"gain": gain, "contracting": contraction.contracting}}


def _store(folder: RunFolder, recording: Recording, found: Identification) -> dict[str, Any]:
    """Writes the model and a stretch from the middle of the recording."""
    stimulus = recording.stimulus
    count = min(max(round(_SHOWN_MS / stimulus.dt), 20_000), _MOST_SHOWN, len(recording))
    first = (len(recording) - count) // 2
    part = slice(first, first + count)
    arrays = {"time": stimulus.time[part], "current": stimulus.input[part]}
    folder.write_arrays("sample.npz", arrays | {"voltage": recording.output[part]})
    if found.outcome == "identified":
        save_model(found.neuron(), folder.file("fitted.yaml"))
    capacitance, conductance = _UNITS.get(
        stimulus.channel.unit.replace("uA/cm2", "µA/cm²"), ("", "")
    )
    units = {"C": capacitance, "g": conductance, "E": "mV", "I": stimulus.channel.unit}
    return clamp.describe(found) | {
        "summary": _summary(found),
        "units": units,
        "notes": list(found.notes),
    }


def _summary(found: Identification) -> str:
    if found.outcome == "singular":
        return "The regression is singular, so nothing was estimated."
    if found.outcome == "unphysical":
        return "No cell with these channels explains the data: an estimate is negative."
    has = clamp.present(found)
    lacks = [name for name in found.channels if name not in has]
    return (
        f"The cell has the channels {', '.join(has) or '(none)'}"
        + (f", and shows no {' or '.join(lacks)}" if lacks else "")
        + f". The signal-to-noise ratio is {found.snr_db:.1f} dB."
    )
