"""The flow method's searches: for a core, for a box that `reach` is asked about, and for a region."""
