"""The affine firmly nonexpansive mappings T."""
