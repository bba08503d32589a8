"""From one table to a model, a decision, its report and its list."""
