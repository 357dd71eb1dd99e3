"""One reader for each input format, and the files that the commands write."""
