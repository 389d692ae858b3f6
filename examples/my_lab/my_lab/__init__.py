"""One model, one rig and one task for odesim."""
