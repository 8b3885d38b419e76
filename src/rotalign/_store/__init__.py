"""The only code that knows slots, key names and the format version."""
