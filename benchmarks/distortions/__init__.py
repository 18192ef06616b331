"""Known distortions of a real image: the true error of tilereg and its peers, and the error that tilereg states."""
