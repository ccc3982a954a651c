"""What the models make of one state of a study: the next trial, the best, a summary."""
