"""The fully quantum benchmark."""
