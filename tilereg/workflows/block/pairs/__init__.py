"""The pairs of a block: which are chosen, how each is matched and stored, and how far it is trusted."""
