"""What every other package builds on: the array type, settings, and what one passes to the next."""
