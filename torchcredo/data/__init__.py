"""The one door for users' data: tables, arrays and files become cases and scenarios here, with their labels."""
