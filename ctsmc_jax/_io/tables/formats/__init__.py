"""One reader for each kind of table. Each gives a `Source`, and judges none of its fields."""
