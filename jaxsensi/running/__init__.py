"""A model and its runs: calling it, batches, stopping, executors, checkpoints and surrogates."""
