"""The figures, shared by the pages and by `Registration.plot`."""
