"""Plans for models with fixed-point and bilevel constraints."""
