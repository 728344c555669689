"""Private: the model, and the one pipeline that scores rows with it."""
