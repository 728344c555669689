"""The sections of bench_accuracy.py."""
