"""The tables of each kind of result. Each has a bounded number of rows, and knows how many it leaves out."""
