"""The Dask engine. Passing a Dask collection to an estimator selects it."""
