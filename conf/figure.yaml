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
  - _self_
  - experiment: fig4

show: box  # box (against the designed stimulus), rounds, quantiles, parameters or clusters
references: [opsin3]  # MODELS: the virtual cells, one run for each
candidates: [opsin3, opsin4]  # MODELS: the models to tell apart; parameters shows the first
sweeps: 500  # quantiles: how many single sweeps they are taken over
clusters: 6  # clusters: the k of k-means
