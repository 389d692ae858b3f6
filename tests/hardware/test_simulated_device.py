"""The simulated device keeps the driver's rules, so that wrong rig code fails against it."""

from contextlib import closing

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import TaskMode
from nidaqmx.stream_readers import AnalogSingleChannelReader
from nidaqmx.stream_writers import AnalogSingleChannelWriter

from odesim.hardware.nidaq.driver import Driver


@pytest.fixture
def bench(simulated):
    """The device in real time, with a finite output task and input task at 1 kHz."""
    with simulated(speed=1) as device:
        driver = Driver(device.settings.server)
        with driver.task("out") as output, driver.task("in") as input_:
            output.ao_channels.add_ao_voltage_chan("Dev1/ao0", min_val=0, max_val=5)
            input_.ai_channels.add_ai_voltage_chan("Dev1/ai0")
            for task in (output, input_):
                task.timing.cfg_samp_clk_timing(1000, samps_per_chan=20)
            yield device, output, input_
        driver.close()


def fails(code):
    return pytest.raises(nidaqmx.DaqError, match=str(code))


def write(task, volts, auto_start=False):
    AnalogSingleChannelWriter(task.out_stream, auto_start).write_many_sample(np.array(volts))


def read(task, samples, timeout):
    reader = AnalogSingleChannelReader(task.in_stream)
    reader.verify_array_shape = False
    reader.read_many_sample(np.empty(samples), samples, timeout)


def test_an_output_holds_its_last_value_after_its_task(bench):
    device, output, _ = bench
    write(output, [1.0] * 19 + [4.0], auto_start=True)
    output.wait_until_done()
    output.stop()
    assert device.output() == 4


def test_an_output_that_is_started_after_its_trigger_never_plays(bench):
    device, output, input_ = bench
    output.triggers.start_trigger.cfg_dig_edge_start_trig("/Dev1/ai/StartTrigger")
    write(output, [3.0] * 20)
    input_.start()
    output.start()
    with fails(-200560):
        output.wait_until_done(0.05)
    assert device.output() == 0


def test_a_trigger_needs_a_route_and_an_output_needs_samples_in_range(bench):
    _, output, _ = bench
    with fails(-200462):
        output.start()
    with fails(-200561):
        write(output, [6.0] * 20)
    write(output, [1.0] * 20)
    output.triggers.start_trigger.cfg_dig_edge_start_trig("/Dev2/ai/StartTrigger")
    with fails(-89125):
        output.start()


def test_a_read_times_out_before_its_samples_exist_and_none_come_after_the_end(bench):
    _, _, input_ = bench
    input_.timing.cfg_samp_clk_timing(1, samps_per_chan=100)
    input_.start()
    with fails(-200284):
        read(input_, 100, 0.01)
    with fails(-200278):
        read(input_, 101, 0.01)


def test_an_odd_buffer_is_refused(bench):
    with fails(-200692):
        write(bench[1], [1.0] * 19)


def test_a_commit_finds_a_missing_route_and_reserves_the_converter(bench):
    device, output, input_ = bench
    write(output, [1.0] * 20)
    output.triggers.start_trigger.cfg_dig_edge_start_trig("/Dev1/PFI99")
    with fails(-89125):
        output.control(TaskMode.TASK_COMMIT)
    input_.control(TaskMode.TASK_COMMIT)
    with closing(Driver(device.settings.server)) as driver, driver.task("other") as other:
        other.ai_channels.add_ai_voltage_chan("Dev1/ai1")
        with fails(-50103):
            other.control(TaskMode.TASK_COMMIT)
