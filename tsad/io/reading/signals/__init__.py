"""Files of named arrays, as instruments and analysis tools write them. Each is read by its own library."""
