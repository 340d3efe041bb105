"""Speed and memory, beside baselines. Run them with `python -m benchmarks`."""
