rig: nidaq  # the module of odesim.scripts.rigs that plays stimuli
device: Dev1  # the card's name in NI MAX; may change on resume
server: null  # TEXT: the host:port of an NI gRPC Device Server (default: the driver here); may change on resume
led_channel: ao0  # the output to the LED, at which 0 V must be dark
led_max_v: 10.0  # the most volts that it ever gets
calibration: null  # FILE: a CSV table of volts and light; with it, stimuli are in its unit of light
max_dose_s: 120.0  # the most light in the run, in seconds at the LED's brightest; may change on resume
input_channel: ai0  # the input from the amplifier; may change on resume
terminal: default  # its mode: default (differential, on most channels), diff, rse, nrse or pseudo_diff; may change on resume
input_range_v: 10.0  # it spans at least plus and minus this; may change on resume
trigger: null  # TEXT: the PFI terminal that starts a USB-6001, 6002 or 6003, such as PFI0 (default: none is needed); may change on resume
trigger_line: port0/line0  # the digital output that is wired to that terminal; may change on resume
gain: 0.5  # the amplifier's volts for one unit; may change on resume
unit: nA  # TEXT: the unit of the recordings
rate_hz: null  # NUMBER: the sample rate (default: that of stimulus.dt_ms); may change on resume
baseline_ms: 200.0  # how much of the dark gap is recorded before each repeat
subtract_baseline: true  # subtract from each repeat its own mean at rest
holding_mv: null  # NUMBER: the holding potential (default: none is put out)
holding_channel: ao1  # the output to the amplifier's command input
holding_gain: 20.0  # that input's mV for one volt
test_pulse_mv: -5.0  # with holding_mv, the step that measures series resistance and capacitance; 0 plays none; may change on resume
simulate: false  # rehearse on a simulated card, with the reference as its cell
product: PCIe-6321  # the card that is simulated: PCIe-6321, USB-6001, USB-6002 or USB-6003
speed: 1.0  # how much faster than real time the simulated card plays sweeps and dark gaps; may change on resume
fault: null  # WORD: rehearse timeout, overrun, wait, range, busy, route, lost_cell, noise, clipping or rundown
fault_sweep: 8  # the sweep in which that fault strikes
