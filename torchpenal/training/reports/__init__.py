"""Measures models, chooses the one to deploy, and decides the status of a run."""
