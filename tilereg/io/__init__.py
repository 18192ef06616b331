"""Reading and writing files. Internal: it may change in any release."""
