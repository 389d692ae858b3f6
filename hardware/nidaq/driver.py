"""Reaching NI-DAQmx, here or over gRPC, and saying what its errors mean at the bench."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from odesim.errors import InputError
from odesim.hardware.rig import RigError

try:
    import grpc
    import nidaqmx
    from nidaqmx import errors
    from nidaqmx.system import System
except ImportError as error:
    raise InputError(
        'The NI client is not installed. Run: pip install "nidaqmx[grpc]==1.7.0"'
    ) from error

_CALL_LIMIT_S = 15.0  # above the longest time-out that a call is given
_REHEARSE = "To rehearse without a card, add hardware.simulate=true."
_UNPLUGGED = "{device} no longer answers. Check its cable and power, and reset it in NI MAX."
_NO_ROUTE = (
    "{device} has no route for its start trigger. A USB-6001, 6002 or 6003 needs a wire from P0.0 "
    "to PFI 0, and hardware.trigger=PFI0. Otherwise use both channels on one card."
)
_BUSY_COMPUTER = (
    "Plug a USB card straight into the computer, close other programs, or lower hardware.rate_hz."
)
_TOO_FAST = "{device} cannot run that fast ({detail}). Lower hardware.rate_hz."
_MEANINGS = {
    -50103: "{device} is in use. Close the program that holds it, such as Clampex, Symphony or "
    "NI MAX's test panel.",
    -200284: "The samples from {device} did not arrive in time. Check its cable and any wire to "
    "hardware.trigger, and reset it in NI MAX.",
    -200361: f"{{device}} overflowed before its samples were fetched. {_BUSY_COMPUTER}",
    **dict.fromkeys(
        (-200621, -200016, -200018),
        f"{{device}} ran out of samples to play, so the light was wrong. {_BUSY_COMPUTER}",
    ),
    **dict.fromkeys((-200332, -200081), _TOO_FAST),
    -200279: "{device} acquired samples faster than they were read. Close other programs, or "
    "lower hardware.rate_hz.",
    -200560: "The output of {device} did not finish in time. Check its cable, and reset it in NI "
    "MAX.",
    -200561: "{device} cannot put out that voltage. Lower hardware.led_max_v.",
    -200077: "{device} does not offer that rate, range or terminal mode ({detail}). Change "
    "hardware.rate_hz, led_max_v, input_range_v or terminal. A USB-6001, 6002 or 6003 plays at "
    "most 5000 Hz, and needs hardware.trigger.",
    -200170: '{device} has no such channel ({detail}). "odesim rig" lists its channels.',
    **dict.fromkeys((-89125, -89120, -89136), _NO_ROUTE),
    **dict.fromkeys((-201003, -88705, -88708, -88709, -50405), _UNPLUGGED),
}
_UNKNOWN_DEVICE = -200220


class _Deadline(grpc.UnaryUnaryClientInterceptor):
    """The client sets none, and a server that hangs must not hang the rig."""

    def intercept_unary_unary(self, call: Any, details: Any, request: Any) -> Any:
        return call(details._replace(timeout=_CALL_LIMIT_S), request)


class Driver:
    """NI-DAQmx on this computer or, given its host:port, behind an NI gRPC Device Server."""

    def __init__(self, server: str | None = None) -> None:
        self.server = server
        self._channel = None
        if server is not None:
            channel = grpc.insecure_channel(server, options=[("grpc.enable_http_proxy", 0)])
            self._channel = grpc.intercept_channel(channel, _Deadline())

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()

    @contextmanager
    def task(self, name: str) -> Iterator[Any]:
        """A task that is cleared on leaving. On a server, it is any that already has that name."""
        task = nidaqmx.Task(name if self.server else "", grpc_options=self._options(name))
        try:
            yield task
        except BaseException:
            with suppress(errors.Error):  # the first error is the one that explains
                task.close()
            raise
        task.close()

    def devices(self) -> list[dict[str, Any]]:
        """Each device's name, product and analog channels."""

        def names(channels: Any) -> list[str]:
            return [name.rpartition("/")[2] for name in channels.channel_names]

        with self.explained("The driver"):
            return [
                {
                    "name": device.name,
                    "product": device.product_type,
                    "inputs": names(device.ai_physical_chans),
                    "outputs": names(device.ao_physical_chans),
                }
                for device in System(self._options("")).devices
            ]

    @contextmanager
    def explained(self, device: str) -> Iterator[None]:
        """Turn the client's errors into one line that says what to do."""
        try:
            yield
        except errors.DaqNotFoundError as error:
            raise RigError(
                'The NI-DAQmx driver is not installed. Run "python -m nidaqmx installdriver". '
                f"{_REHEARSE}"
            ) from error
        except errors.DaqNotSupportedError as error:
            raise RigError(
                "NI-DAQmx does not run on this system. Use Windows or Linux, or set "
                f"hardware.server. {_REHEARSE}"
            ) from error
        except errors.RpcError as error:
            raise RigError(
                f"The NI gRPC Device Server at {self.server} does not answer "
                f"({_one_line(error.description)}). Start it, or correct hardware.server."
            ) from error
        except errors.Error as error:
            code = getattr(error, "error_code", None)
            if code == _UNKNOWN_DEVICE:
                raise RigError(self._no_such(device)) from error
            unknown = "{device} failed: {detail}. Run its self-test in NI MAX."
            meaning = _MEANINGS.get(code or 0, unknown)
            line = meaning.format(device=device, detail=_one_line(str(error)))
            raise RigError(f"{line} (DAQmx {code})" if code else line) from error

    def _no_such(self, device: str) -> str:
        if names := System(self._options("")).devices.device_names:
            return f'There is no device "{device}". Set hardware.device to {" or ".join(names)}.'
        return f"NI-DAQmx finds no device. Check the card's cable, and NI MAX. {_REHEARSE}"

    def _options(self, name: str) -> Any:
        return self._channel and nidaqmx.GrpcSessionOptions(self._channel, name)


def is_about_settings(error: RigError) -> bool:
    """Whether the card refused a rate or a range, so that it may take another."""
    return getattr(error.__cause__, "error_code", None) in (-200077, -200332, -200081)


def _one_line(message: str) -> str:
    text = message.split("Task Name:")[0].split("Status Code:")[0]
    return " ".join(text.split()).rstrip(".")[:300]
