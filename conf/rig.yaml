# Check the rig before a cell is patched: list the NI devices, and play a pulse of light.
#
# With a photodiode on the input, or a cable from the LED's output to it, this shows that light
# and input are wired and in step. With a model cell it shows the holding current and the noise.
# With hardware.holding_mv, a small voltage step also measures series resistance and capacitance.
#
# examples:
#   odesim rig hardware.device=Dev2
#   odesim rig hardware.simulate=true
defaults:
  - keys/run
  - keys/reference
  - keys/protocol
  - tasks/rig
  - _self_
  - hardware: nidaq

hardware:
  repeats: 1
  dark_gap_ms: 200.0
reference:
  preset:
    model: opsin4
