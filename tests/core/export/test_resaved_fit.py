import pytest

from odesim import load_model
from odesim.export import write_nwb
from odesim.fitting import fit
from odesim.io import read_recordings


def test_chr2_in_other_units_and_formats_fits_to_the_same_parameters(shared_data, tmp_path):
    clean = read_recordings(shared_data / "chr2")
    for recording in clean:
        rows = zip(recording.stimulus.time, recording.stimulus.input, recording.output, strict=True)
        lines = [f"{t / 1000:.6f};{u};{1000 * i:.3f}".replace(".", ",") for t, u, i in rows]
        (tmp_path / recording.name).write_text("\n".join(["Time (s);Light;I [pA]", *lines]))
    write_nwb(tmp_path / "nwb" / "chr2.nwb", clean)
    model = load_model("opsin3_hill")
    expected = dict(fit(model, clean).parameters)
    assert dict(fit(model, read_recordings(tmp_path / "nwb")).parameters) == pytest.approx(expected)
    in_pA = dict(fit(model, read_recordings(tmp_path)).parameters)
    in_pA["g"] /= 1000
    print("Largest relative difference:", max(abs(in_pA[k] / expected[k] - 1) for k in expected))
    assert in_pA == pytest.approx(expected, rel=1e-3)
