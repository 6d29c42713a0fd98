"""The indices that users choose from, and the measures Q."""
