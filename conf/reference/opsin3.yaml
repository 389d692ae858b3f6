preset:
  model: opsin3
