"""From the text of cells to bins."""
