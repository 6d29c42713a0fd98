"""Checks and conversions of what users pass. They run once, and everything behind them is pure and compiled."""
