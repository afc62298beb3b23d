"""From delimited text, ARFF and xlsx files to columns of text."""
