# Tell candidate models apart in closed loop: fit, design, record, repeat.
#
# examples:
#   odesim discriminate pair=3v4 reference=opsin4 reference.noise=0.005
#   odesim discriminate "candidates=[opsin3,mine.yaml]" reference.model=mine.yaml
#   odesim discriminate hardware=nidaq hardware.simulate=true
#   odesim discriminate out=runs/cell3 resume=true
defaults:
  - keys/run
  - keys/loop
  - keys/health
  - keys/reference
  - keys/protocol
  - keys/stimulus
  - keys/fit
  - keys/amplifier
  - keys/design
  - tasks/discriminate
  - _self_
  - pair: 3v4
  - reference: opsin4
  - hardware: virtual
  - experiment: null
