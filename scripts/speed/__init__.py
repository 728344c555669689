"""The sections of bench_speed.py."""
