"""The grammar of the .fpm language."""
