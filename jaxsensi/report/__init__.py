"""Results as text, frames and plots."""
