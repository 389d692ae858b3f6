import numpy as np
import pynwb
import pytest

from odesim.errors import InputError
from odesim.export import write_nwb
from odesim.io import read_recordings
from odesim.recording import Channel, Recording, Stimulus


def sweep(count, dt, input, output):
    rng = np.random.default_rng(count)
    stimulus = Stimulus(rng.random(count), dt, -1.5, input)
    return Recording(stimulus, rng.normal(size=count), output, mask=np.arange(count) % 20 > 2)


@pytest.mark.parametrize(
    ("input", "output", "kinds"),
    [
        (Channel("LED", "V"), Channel("I", "nA"), ("TimeSeries", "VoltageClampSeries")),
        (
            Channel("I", "pA"),
            Channel("V", "mV"),
            ("CurrentClampStimulusSeries", "CurrentClampSeries"),
        ),
        (Channel("u"), Channel("=y/1"), ("TimeSeries", "PatchClampSeries")),
    ],
)
def test_the_file_is_valid_and_reads_back_equal(tmp_path, input, output, kinds):
    path, written = (
        tmp_path / "run.nwb",
        [sweep(50, 0.15, input, output), sweep(30, 1 / 30, input, output)],
    )
    predictions = [{"model": recording.output + 1} for recording in written]
    write_nwb(path, written, predictions=predictions, documents={"models/a.yaml": "name: é"})
    assert pynwb.validate(path=path) == []
    for found, recording in zip(read_recordings(path), written, strict=True):
        assert (found.stimulus.channel, found.channel) == (input, output)
        np.testing.assert_allclose(found.stimulus.time, recording.stimulus.time, atol=1e-12)
        np.testing.assert_array_equal(found.stimulus.input, recording.stimulus.input)
        np.testing.assert_array_equal(found.output, recording.output)
        np.testing.assert_array_equal(found.mask, recording.mask)
    with pynwb.NWBHDF5IO(path) as io:
        nwb = io.read()
        response = nwb.acquisition["response_002"]
        assert (nwb.stimulus["stimulus_002"].neurodata_type, response.neurodata_type) == kinds
        to_si = {"nA": 1e-9, "mV": 1e-3, "": 1}[output.unit]
        np.testing.assert_allclose(response.get_data_in_units(), to_si * written[1].output)
        np.testing.assert_array_equal(
            nwb.processing["predictions"]["model_002"].data, predictions[1]["model"]
        )
        assert nwb.scratch["models_a.yaml"].data == "name: é"


MOUSE = {"id": "m12", "species": "Mus musculus", "sex": "F", "age": "P21D"}


@pytest.mark.parametrize(("subject", "rules"), [(None, None), (MOUSE, "dandi")])
def test_nwbinspector_finds_nothing_critical(tmp_path, subject, rules):
    from nwbinspector import Importance, inspect_nwbfile, load_config

    light = sweep(50, 0.1, Channel("LED", "V"), Channel("I", "nA"))
    clamp = sweep(60, 0.1, Channel("V", "mV"), Channel("I", "nA"))
    path, predictions = tmp_path / "a.nwb", [{"model": light.output}]
    write_nwb(path, [light, clamp], predictions=predictions, subject=subject, cell=subject and "c3")
    config = load_config(rules) if rules else None
    assert not list(inspect_nwbfile(path, config=config, importance_threshold=Importance.CRITICAL))
    with pynwb.NWBHDF5IO(path) as io:
        nwb = io.read()
        found = nwb.subject.subject_id, nwb.subject.sex, nwb.icephys_electrodes["electrode"].cell_id
    assert found == (("m12", "F", "c3") if subject else ("unknown", "U", "unknown"))


@pytest.mark.parametrize("subject", [{"age": "21 days"}, {"species": "mouse"}, {"weight": "2 g"}])
def test_a_subject_that_archives_would_refuse_is_refused(tmp_path, subject):
    with pytest.raises(InputError, match="subject"):
        write_nwb(tmp_path / "a.nwb", [sweep(50, 0.1, Channel("u"), Channel("y"))], subject=subject)
