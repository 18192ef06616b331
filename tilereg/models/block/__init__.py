"""Block adjustment: corrections for many scenes at once."""
