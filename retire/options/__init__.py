"""Users' options: how each is declared and checked, and which of them combine."""
