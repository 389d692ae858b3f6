"""Writes pyspike.json: spike trains of 100 ms, and the distances that PySpike gives them.

PySpike takes over a minute to build, so the tests read its answers. To renew them, install it
and run this file.
"""

import itertools
import json
from pathlib import Path

import numpy as np
import pyspike

rng = np.random.default_rng(0)
trains = [[], [40.0], [0.0], [100.0], [0.0, 100.0], [0.0, 40.0, 45.0], [40.0, 90.0, 100.0]]
trains += [sorted(rng.uniform(0, 100, count).round(2)) for count in (1, 2, 3, 5, 9, 20)]
pairs = list(itertools.combinations([pyspike.SpikeTrain(t, (0, 100)) for t in trains], 2))
answers = {
    "pyspike": pyspike.__version__,
    "trains": trains,
    "isi": [round(pyspike.isi_profile(*pair).avrg(), 12) for pair in pairs],
    "spike": [round(pyspike.spike_profile(*pair).avrg(), 12) for pair in pairs],
}
Path(__file__).with_name("pyspike.json").write_text(json.dumps(answers) + "\n")
