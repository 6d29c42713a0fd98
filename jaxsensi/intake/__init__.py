"""From what users pass to arrays. Only this folder knows of frames, masks, labels, 64-bit host data and devices."""
