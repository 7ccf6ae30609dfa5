"""The pursuers' dynamics."""
