preset:
  model: opsin4
