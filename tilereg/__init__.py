"""Sub-pixel registration of whole satellite scenes."""
