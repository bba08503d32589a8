"""Other packages' models, each fitted by one function."""
