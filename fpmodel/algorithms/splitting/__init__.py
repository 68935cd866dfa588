"""The first-order splittings that `auto` draws on."""
