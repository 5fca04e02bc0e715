"""What a model is: expressions, flows, strata, schedules and their validation."""
