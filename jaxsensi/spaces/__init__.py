"""How the distance of an index is computed on a sample, and how it is streamed."""
