"""Results, and their tables, frames and plots."""
