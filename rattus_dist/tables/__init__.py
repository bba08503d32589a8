"""The user's data as a table on the engine that suits it, and a model's scores for its rows."""
