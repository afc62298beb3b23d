"""Judges bounds on held-out samples, and delivers a model that passes."""
