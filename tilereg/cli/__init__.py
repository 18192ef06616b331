"""The command line. Internal: it may change in any release."""
