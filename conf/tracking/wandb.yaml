mode: offline  # offline, for "wandb sync" later, or online, which needs a login; may change on resume
project: odesim  # TEXT: the wandb project; may change on resume
entity: null  # TEXT: the wandb team or user (default: that of the login); may change on resume
group: null  # TEXT: the group of runs (default in a sweep: one for it); may change on resume
