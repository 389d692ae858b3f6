rig: virtual  # the module of odesim.scripts.rigs that plays stimuli
