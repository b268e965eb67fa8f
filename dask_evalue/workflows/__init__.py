"""What each entry point does, from the data to the result."""
