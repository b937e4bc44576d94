"""Experiments and speed measurements. Run each as a module, such as `python -m benchmarks.speed.kernel`."""
