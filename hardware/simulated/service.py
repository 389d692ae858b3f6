"""The calls of NI's gRPC service that the simulated card answers, each under NI's name."""

from collections.abc import Callable
from typing import Any

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2 as messages
from nidaqmx.constants import AcquisitionType, TaskMode, TerminalConfiguration

from odesim.hardware.simulated.card import OUTPUTS, DriverError, SimulatedCard, Task

PRODUCT = "odesim simulated card"
Reply = dict[str, Any] | None
# DAQmx's numbers for attributes.
_DEVICE_NAMES, _PRODUCT_TYPE, _AI_CHANNELS, _AO_CHANNELS = 0x193B, 0x631, 0x231E, 0x231F
_TASK_NAME, _SAMPLE_RATE, _OUTPUT_BUFFER_SIZE, _WRITE_CHANNELS = 0x1276, 0x1344, 0x186D, 0x217E
_AI_MAX = 0x17DD


def handler(card: SimulatedCard) -> Any:
    """Any other call is answered as unimplemented."""
    calls, service = _Calls(card), messages.DESCRIPTOR.services_by_name["NiDAQmx"]

    def method(name: str) -> Any:
        described = service.methods_by_name[name]
        asked = getattr(messages, described.input_type.name)
        reply = getattr(messages, described.output_type.name)
        call: Callable[[Any], Reply] = getattr(calls, name)

        def answer(request: Any, context: Any) -> Any:
            try:
                with card.lock:
                    return reply(**call(request) or {})
            except DriverError as error:
                context.set_trailing_metadata([("ni-error", str(error.code))])
                context.abort(grpc.StatusCode.UNKNOWN, str(error))

        return grpc.unary_unary_rpc_method_handler(
            answer, asked.FromString, reply.SerializeToString
        )

    names = [name for name in vars(_Calls) if name[0].isupper()]
    return grpc.method_handlers_generic_handler(service.full_name, {n: method(n) for n in names})


def _attribute(request: Any, values: dict[int, Any]) -> Reply:
    if request.attribute_raw not in values:
        raise DriverError(-200197, "The simulated card lacks this property.")
    return {"value": values[request.attribute_raw]}


class _Calls:
    def __init__(self, card: SimulatedCard) -> None:
        self.card = card
        self.unnamed = 0

    def _task(self, request: Any) -> Task:
        return self.card.task(request.task.name)

    def GetSystemInfoAttributeUInt32(self, request: Any) -> Reply:
        return {"value": 0}  # the driver's version

    def GetSystemInfoAttributeString(self, request: Any) -> Reply:
        return _attribute(request, {_DEVICE_NAMES: self.card.name})

    def GetDeviceAttributeString(self, request: Any) -> Reply:
        self.card.check_device(request.device_name)
        channels = {
            number: ", ".join(f"{self.card.name}/{name}" for name in names)
            for number, names in ((_AI_CHANNELS, self.card.inputs), (_AO_CHANNELS, OUTPUTS))
        }
        return _attribute(request, {_PRODUCT_TYPE: PRODUCT, **channels})

    def CreateTask(self, request: Any) -> Reply:
        self.unnamed += not request.session_name
        name = request.session_name or f"_unnamedTask<{self.unnamed}>"
        new = name not in self.card.tasks
        self.card.tasks.setdefault(name, Task())
        return {"task": {"name": name}, "new_session_initialized": new}

    def GetTaskAttributeString(self, request: Any) -> Reply:
        self._task(request)
        return _attribute(request, {_TASK_NAME: request.task.name})

    def _add_analog(self, request: Any, kind: str) -> None:
        limits = request.min_val, request.max_val
        self.card.add_channel(self._task(request), request.physical_channel, kind, *limits)

    def CreateAIVoltageChan(self, request: Any) -> None:
        self._add_analog(request, "ai")
        mode = TerminalConfiguration(request.terminal_config_raw).name
        self.card.set_terminal(self._task(request), mode)

    def CreateAOVoltageChan(self, request: Any) -> None:
        self._add_analog(request, "ao")

    def CreateDOChan(self, request: Any) -> None:
        self.card.add_channel(self._task(request), request.lines, "do", 0, 5)

    def GetChanAttributeDouble(self, request: Any) -> Reply:
        return _attribute(request, {_AI_MAX: self._task(request).high})

    def WriteDigitalLines(self, request: Any) -> Reply:
        self.card.set_line(self._task(request), any(request.write_array))
        return {"samps_per_chan_written": 1}

    def TaskControl(self, request: Any) -> None:
        if request.action_raw != TaskMode.TASK_COMMIT.value:
            raise DriverError(-200077, "The simulated card only commits.")
        self.card.commit(self._task(request))

    def CfgSampClkTiming(self, request: Any) -> None:
        if request.sample_mode_raw != AcquisitionType.FINITE.value or request.source:
            raise DriverError(-200077, "The simulated card runs finite tasks on its own clock.")
        self.card.set_clock(self._task(request), request.rate, request.samps_per_chan)

    def GetTimingAttributeDouble(self, request: Any) -> Reply:
        return _attribute(request, {_SAMPLE_RATE: self._task(request).rate})

    def CfgDigEdgeStartTrig(self, request: Any) -> None:
        self._task(request).trigger = request.trigger_source

    def SetBufferAttributeUInt32(self, request: Any) -> None:
        _attribute(request, {_OUTPUT_BUFFER_SIZE: None})
        self._task(request).buffer_size = request.value

    def GetWriteAttributeUInt32(self, request: Any) -> Reply:
        return _attribute(request, {_WRITE_CHANNELS: int(self._task(request).channel in OUTPUTS)})

    def WriteAnalogScalarF64(self, request: Any) -> None:
        self.card.write(self._task(request), np.array([request.value]))

    def WriteAnalogF64(self, request: Any) -> Reply:
        task = self._task(request)
        self.card.write(task, np.array(request.write_array))
        if request.auto_start and task.rate:
            self.card.start(task)
        return {"samps_per_chan_written": request.num_samps_per_chan}

    def StartTask(self, request: Any) -> None:
        self.card.start(self._task(request))

    def ReadAnalogF64(self, request: Any) -> Reply:
        task, count = self._task(request), request.num_samps_per_chan
        count = task.samples - task.taken if count < 0 else count
        volts = self.card.read(task, count, request.timeout)
        return {"read_array": volts.tolist(), "samps_per_chan_read": count}

    def WaitUntilTaskDone(self, request: Any) -> None:
        self.card.wait_until_done(self._task(request), request.time_to_wait)

    def StopTask(self, request: Any) -> None:
        self.card.stop(self._task(request))

    def ClearTask(self, request: Any) -> None:
        self.StopTask(request)
        del self.card.tasks[request.task.name]
