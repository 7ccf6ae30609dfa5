"""From what a user names to a predictor.

`recipes` and `plugins` need no torch, and serve scenarios and vehicles too. `build` makes the predictor.
"""
