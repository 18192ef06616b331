"""Image features: arrays in, arrays out. Internal: it may change in any release."""
