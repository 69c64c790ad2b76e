"""What the user gets: the result, its picture and its file."""
