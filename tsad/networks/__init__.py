"""Private: the three LSTM networks, as plain modules."""
