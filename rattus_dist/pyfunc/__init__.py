"""A model as an MLflow pyfunc: finding the code that scores it, and what a server sends."""
