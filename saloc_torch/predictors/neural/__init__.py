"""Networks as online experts, and their optimisers."""
