"""The TensorBoard log of a run, and the folder that it goes to."""
