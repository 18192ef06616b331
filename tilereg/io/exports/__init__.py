"""Writers for other programs' formats. Internal: it may change in any release.

Each writes straight to the path that it is given; the caller makes the file appear whole.
"""
