"""The source papers' further methods, which run only when named."""
