"""Metadata that several formats share, kept as the bytes that were read."""
