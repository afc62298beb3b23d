"""Tables: reading files, encoding their columns, and training a `TableModel` on them."""
