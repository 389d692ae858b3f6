"""Forecasters in JSON files, which hold numbers and nothing that runs."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from odesim.errors import InputError, check_number
from odesim.fitting.forecast.settings import LONGEST_LAG, MOST_DIMENSIONS, MOST_UNITS
from odesim.io import write_atomically

if TYPE_CHECKING:
    from odesim.fitting.forecast.base import Forecaster

FORMAT = 1
_LARGEST_BYTES = 16 << 20


def save_forecaster(forecaster: "Forecaster", path: str | os.PathLike[str]) -> None:
    content = {
        "format": FORMAT,
        "forecaster": forecaster.kind,
        "dt_ms": forecaster.dt,
        "current_unit": forecaster.unit,
        "span_mv": forecaster.span,
        **{name: array.tolist() for name, array in forecaster.arrays().items()},
    }
    write_atomically(Path(path), (json.dumps(content, allow_nan=False) + "\n").encode())


def forecaster_file(path: str | os.PathLike[str]) -> Path:
    file = Path(path, "forecaster.json") if os.path.isdir(path) else Path(path)
    if not file.is_file() or file.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"{file} is not a forecaster's file. Give a run's forecaster.json.")
    return file


def load_forecaster(path: str | os.PathLike[str]) -> "Forecaster":
    """From its file, or from the folder of a run that saved one."""
    file = forecaster_file(path)
    try:
        content = json.loads(file.read_bytes())
        version = content["format"]
        if version == FORMAT:
            return _restore(content)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{file} is damaged, or holds no forecaster. Give a run's forecaster.json, or train "
            "again."
        ) from error
    raise InputError(
        f"{file} has format {version!r:.20}, and this odesim reads format {FORMAT}. Upgrade odesim."
    )


def _restore(content: dict[str, Any]) -> "Forecaster":
    """Compiled code trusts these shapes, so each is checked."""
    from odesim.fitting.forecast.base import Forecaster
    from odesim.fitting.forecast.learning import KINDS

    arrays = {name: np.array(content[name], dtype=np.float64) for name in Forecaster.ARRAYS}
    (dimension, window), units = arrays["projection"].shape, len(arrays["table"])
    linear = len(arrays["linear"])
    size = units + linear
    shapes = [(dimension, window), (linear, window), (units, dimension + 1), (size,), (size, size)]
    low, high = map(float, content["span_mv"])
    check_number("dt_ms", content["dt_ms"], above=0)
    check_number("span_mv", high - low, above=0)
    sound = (
        [array.shape for array in arrays.values()] == shapes
        and all(np.isfinite(array).all() for array in arrays.values())
        and window in range(5, 2 * MOST_DIMENSIONS * LONGEST_LAG, 2)
        and dimension <= MOST_DIMENSIONS
        and linear <= MOST_DIMENSIONS + 2
        and units <= MOST_UNITS
        and isinstance(content["current_unit"], str)
    )
    if not sound:
        raise ValueError("The arrays do not fit together.")
    kind = KINDS[content["forecaster"]]
    return kind(float(content["dt_ms"]), content["current_unit"], (low, high), **arrays)
