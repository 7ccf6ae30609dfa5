"""Tables of text, as people and programs save them. Every text format reads its rows through this."""
