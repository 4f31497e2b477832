"""Applies a local function to an image of any size, tile by tile and on all devices, without seams."""
