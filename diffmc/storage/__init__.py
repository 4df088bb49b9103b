"""Files that outlive a release: format 2, and the pickles of format 1."""
