"""The Spark engine. Passing a Spark DataFrame to an estimator selects it."""
