"""The tables and figures of Renault et al."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from odesim.control.spiking import soonest_spike
from odesim.errors import SolverError
from odesim.scripts.console import say
from odesim.scripts.neurons.inputs import load_cell
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.spike import light

OPSINS = ("chr2_3", "chr2_4")
# Tables 2 to 4 come out with these, whatever their rows are labelled.
_LEVELS = (0.056, 0.1, 1.0, 10.0)
#: For each neuron: its table, the values of u_max, and the printed times (ms) for each opsin.
PAPER = {
    "fhn": (1, (0.5, 1.0, 10.0, 100.0), (7.625, 5.870, 3.980, 3.780), (7.164, 5.585, 3.721, 3.491)),
    "ml": (2, _LEVELS, (61.42, 59.47, 54.77, 53.67), (62.20, 60.02, 53.40, 51.46)),
    "hh2d": (3, _LEVELS, (4.797, 3.312, 1.148, 0.5183), (4.673, 3.268, 1.142, 0.5153)),
    "hh": (4, _LEVELS, (6.807, 4.796, 2.004, 1.180), (6.579, 4.720, 1.990, 1.168)),
}
# Title, neuron, changed values, u_max and horizon.
_MORRIS_LECAR: tuple[tuple[str, str, dict[str, float], float, float], ...] = (
    ("Fig. 9: Table 5", "ml", {}, 0.056, 200),
    ("Fig. 11: Table 5, with the opsin reversing at 20 mV", "ml", {"E_opsin": 20}, 0.056, 200),
    ("Fig. 10: Table 6, from V = 0", "ml_type1", {}, 0.056, 50),
    ("Fig. 10: Table 6, from rest", "ml_type1", {"V0": -0.49562}, 0.056, 200),
    ("Table 5 at a stable rest, E_L = −17.5 mV", "ml", {"E_L": -17.5, "V0": -28.28916}, 0.07, 400),
)


def tables(config: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    rows, notes = [], []
    if not (has_ipopt := find_spec("cyipopt")):
        notes.append("Ipopt is not installed, so only the switching-time method ran.")
    for neuron, (table, levels, *printed) in PAPER.items():
        for opsin, times in zip(OPSINS, printed, strict=True):
            say(f"Table {table}: {neuron} with {opsin}")
            cell = load_cell(neuron, opsin, {})
            for u_max, paper in zip(levels, times, strict=True):
                spike, check, _ = light.solve(cell, u_max, "switching", seed=config["seed"])
                row = {"table": table, "neuron": neuron, "opsin": opsin, "u_max": u_max}
                row |= light.describe(spike, check) | {"paper_ms": paper, "transcription_ms": None}
                try:
                    if has_ipopt:
                        other = soonest_spike(
                            cell, u_max, method="transcription", seed=config["seed"]
                        )
                        row["transcription_ms"] = other.time_ms
                except SolverError as error:
                    notes.append(f"{cell.name} at u_max = {u_max:g}: {error}")
                rows.append(row)
                if u_max == levels[0]:
                    arrays = light.curves(cell, u_max, None, spike, check, 200)
                    folder.write_arrays(f"curves/{neuron}_{opsin}.npz", arrays)

    def apart(key: str, among: list[dict[str, Any]]) -> float | None:
        return max((abs(r["spike_time_ms"] / r[key] - 1) for r in among if r[key]), default=None)

    from_paper = apart("paper_ms", [row for row in rows if row["table"] != 2])
    summary = f"The 24 spike times of Tables 1, 3 and 4 are within {from_paper:.2%} of the paper's."
    if (between := apart("transcription_ms", rows)) is not None:
        summary += f" Over all 32, the two methods agree within {between:.3%}."
    return {
        "summary": summary,
        "from_paper": from_paper,
        "between_methods": between,
        "rows": rows,
        "notes": notes,
    }


def morris_lecar(config: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    cases: list[dict[str, Any]] = []
    for number, (title, neuron, values, u_max, horizon) in enumerate(_MORRIS_LECAR):
        say(title)
        cell = load_cell(neuron, "chr2_3", values)
        options = {"horizon_ms": horizon, "seed": config["seed"]}
        spike, check, _ = light.solve(cell, u_max, "switching", **options)
        arrays = light.curves(cell, u_max, None, spike, check, horizon)
        folder.write_arrays(f"curves/{number}.npz", arrays)
        about = {"title": title, "u_max": u_max, "threshold": cell.threshold}
        about["constant_peak"] = arrays["constant_voltage"].max()
        cases.append(about | light.describe(spike, check))
    only = [c["title"] for c in cases if c["spike_time_ms"] and not c["constant_light_ms"]]
    summary = f"Switched light fires the cell where constant light cannot in: {'; '.join(only)}."
    return {"summary": summary if only else "No case needs switched light.", "cases": cases}
