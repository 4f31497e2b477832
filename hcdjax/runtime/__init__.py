"""Devices, tiles, progress and files. Nothing here knows of change detection."""
