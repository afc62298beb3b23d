"""Saves and restores a whole run. docs/formats.md describes the files."""
