"""Experiments that measure torchpenal. The library never imports them."""
