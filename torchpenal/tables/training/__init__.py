"""The work of `torchpenal train`: from files and options to a saved model and its report."""
