"""Networks that say what each channel should read, and how sure that is, in one view of the other data."""
