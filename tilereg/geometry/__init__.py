"""Where a pixel lies on the ground. Internal: it may change in any release."""
