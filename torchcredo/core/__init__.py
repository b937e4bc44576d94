"""The small types and conversions that every other folder shares."""
