"""Self-contained web pages, and fragments for notebooks. None holds a script."""
