"""One model fitted to many cells at once, as one batch of tensors on any device."""
