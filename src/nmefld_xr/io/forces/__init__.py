"""Forces from other programs' files and from arrays."""
