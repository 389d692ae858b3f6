# Redraw a figure of Pagnier et al. against a virtual cell. experiment= picks the figure.
#
# examples:
#   odesim figure experiment=fig4
#   odesim figure experiment=fig5 fit.optimizer=lm
defaults:
  - keys/run
  - keys/loop
  - keys/batch
  - keys/reference
  - keys/protocol
  - keys/stimulus
  - keys/fit
  - keys/amplifier
  - keys/design
  - tasks/figure
  - _self_
  - experiment: fig4
