"""The numbers behind each kind of report, with no way of showing them."""
