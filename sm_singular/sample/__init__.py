"""A model's rows with their labels, absorbed factors and V, and how new rows join them."""
