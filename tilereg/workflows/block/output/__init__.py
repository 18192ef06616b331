"""What mosaics and stacks both write: a folder, layers of pixels, and a report."""
