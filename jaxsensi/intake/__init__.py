"""From what users pass to arrays. It converts frames, masks, labels and 64-bit host data, and judges nothing."""
