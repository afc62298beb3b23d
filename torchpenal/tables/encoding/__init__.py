"""From columns of text to features."""
