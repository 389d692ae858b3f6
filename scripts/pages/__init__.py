"""One module for each task: `blocks(folder)` yields its report, from stored files alone."""
